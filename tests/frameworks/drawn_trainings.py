"""Seeded trainings in four frameworks, with options drawn at random.

Each function takes a seed and returns the number of steps, the options that it drew, and a function that trains. That
returns numbers which sum up how the training ended.
"""

import random
import tempfile
from importlib import import_module

import numpy as np

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 5))
Y = np.abs(np.sin(2 * X[:, 0]) + X[:, 1] + RNG.normal(size=300))
ROUNDS = 12


def some(seed, choices, usual=2):
    """About so many of the choices, each with one of its values."""
    rng = random.Random(seed)
    return {name: rng.choice(values) for name, values in choices.items() if rng.random() < usual / len(choices)}


def callback_of(library, monitor):
    return import_module(f"flowbo.integrations.{library}").StepCallback(monitor)


def xgboost(seed):
    library = import_module("xgboost")
    choices = {
        "subsample": [0.5, 1], "colsample_bytree": [0.6], "colsample_bynode": [0.6], "booster": ["dart", "gbtree"],
        "max_depth": [1, 3], "gamma": [1e3, 1], "tree_method": ["approx", "exact"], "num_parallel_tree": [2],
        "objective": ["reg:absoluteerror", "count:poisson", "reg:tweedie"], "monotone_constraints": ["(1,0,0,0,0)"],
        "lambda": [10], "base_score": [2], "max_bin": [8], "patience": [2], "schedule": [1], "offset": [1],
        "estimator": [1],
    }  # fmt: skip
    options = some(seed, choices, 3)
    if options.get("tree_method") == "exact":  # XGBoost refuses the two together.
        options.pop("colsample_bynode", None)

    def train():
        settings = {"eta": 0.5, "eval_metric": "rmse", "nthread": 1, **options}
        patience, schedule, offset, is_estimator = (settings.pop(name, None) for name in list(choices)[-4:])
        settings |= {"rate_drop": 0.3} if options.get("booster") == "dart" else {}
        step, margin = callback_of("xgboost", "validation_0-rmse"), X[:, 4] / 9 if offset else np.full(300, None)
        callbacks = [step, *[library.callback.LearningRateScheduler(lambda round: 0.5 / (1 + round))] * bool(schedule)]
        rounds = step.steps_left if step.steps_left is not None else ROUNDS
        if is_estimator:
            model = library.XGBRegressor(
                n_estimators=rounds, callbacks=callbacks, early_stopping_rounds=patience, **settings
            )
            model.fit(X[:200], Y[:200], eval_set=[(X[200:], Y[200:])], xgb_model=step.resume_from, verbose=False)
            return [model.predict(X).sum(), model.n_estimators]
        seen, unseen = (
            library.DMatrix(X[part], Y[part], base_margin=margin[part] if offset else None)
            for part in (slice(200), slice(200, None))
        )
        model = library.train(
            settings, seen, rounds, evals=[(unseen, "validation_0")], xgb_model=step.resume_from, callbacks=callbacks,
            early_stopping_rounds=patience, verbose_eval=False,
        )  # fmt: skip
        return [model.predict(unseen).sum(), model.num_boosted_rounds()]

    return ROUNDS, options, train


def lightgbm(seed):
    library = import_module("lightgbm")
    choices = {
        "subsample": [0.5], "feature_fraction": [0.6], "boosting": ["dart", "rf", "goss"], "extra_trees": [True],
        "linear_tree": [True], "use_quantized_grad": [True], "num_leaves": [3], "min_gain_to_split": [5, 1e3],
        "objective": ["l1", "poisson", "huber", "quantile"], "lambda_l1": [1], "max_bin": [8], "seed": [3],
        "monotone_constraints": [[1, 0, 0, 0, 0]], "boost_from_average": [False], "early_stopping_round": [2],
        "schedule": [1], "offset": [1], "estimator": [1],
    }  # fmt: skip
    options = some(seed, choices)
    if options.get("boosting") == "rf":  # LightGBM refuses a forest with an offset.
        options.pop("offset", None)

    def train():
        settings = {"learning_rate": 0.5, "metric": "rmse", "num_threads": 1, "verbosity": -1, **options}
        schedule, offset, is_estimator = (settings.pop(name, None) for name in list(choices)[-3:])
        if options.get("boosting") != "goss" and (options.get("boosting") == "rf" or "subsample" in options):
            settings |= {"subsample": 0.5, "subsample_freq": 2}
        step = callback_of("lightgbm", "valid_0-rmse")
        rounds, start = step.steps_left or ROUNDS, step.resume_from
        callbacks = [step, *[library.reset_parameter(learning_rate=lambda round: 0.5 / (1 + round))] * bool(schedule)]
        if is_estimator:
            model = library.LGBMRegressor(n_estimators=rounds, **settings)
            model.fit(X[:200], Y[:200], eval_set=[(X[200:], Y[200:])], init_model=start, callbacks=callbacks)
            return [model.predict(X).sum(), model.n_estimators]
        seen, unseen = (
            library.Dataset(X[part], Y[part], init_score=X[part, 4] / 9 if offset else None)
            for part in (slice(200), slice(200, None))
        )
        model = library.train(settings, seen, rounds, [unseen], init_model=start, callbacks=callbacks)
        return [model.predict(X).sum(), model.num_trees()]

    return ROUNDS, options, train


def lightning(seed):
    choices = {
        "val_check_interval": [0.5], "accumulate_grad_batches": [2, 3], "gradient_clip_val": [0.1],
        "limit_train_batches": [2], "reload_dataloaders_every_n_epochs": [1], "check_val_every_n_epoch": [2],
        "min_epochs": [5], "num_sanity_val_steps": [0], "precision": ["bf16-mixed"], "patience": [1, 2],
        "keeps": [1, 2, -1], "averages": [1], "schedule": ["step", "epoch", "plateau by step"],
        "loader": ["generator", "workers", "persistent", "augments"], "habit": ["counts", "unfreezes", "draws"],
    }  # fmt: skip
    options = some(seed, choices, 3)
    steps = 6 * (2 if "val_check_interval" in options else 1) // options.get("check_val_every_n_epoch", 1)

    def train():
        import torch
        from lightning.pytorch import callbacks as stock

        trainers, settings = import_module("trainers"), dict(options)
        patience, keeps, averages, schedule, loader, habit = (settings.pop(name, None) for name in list(choices)[-6:])
        loaders = {
            "generator": {"generator": torch.Generator().manual_seed(1)},
            "workers": {"num_workers": 1, "collate_fn": trainers.augmented},
            "persistent": {"num_workers": 1, "persistent_workers": True, "collate_fn": trainers.augmented},
            "augments": {"collate_fn": trainers.augmented},
        }
        with tempfile.TemporaryDirectory() as folder:
            callbacks = [stock.EarlyStopping("val_loss", patience=patience)] if patience else []
            callbacks += [stock.ModelCheckpoint(folder, monitor="val_loss", save_top_k=keeps)] if keeps else []
            callbacks += [stock.StochasticWeightAveraging(0.05, 0.5)] if averages else []
            trainer = trainers.with_lightning(
                0.1,
                callbacks=callbacks,
                loader=loaders.get(loader, {}).copy,
                schedule=schedule,
                habit=habit,
                **settings,
            )
            best = trainers.score_of(trainer.checkpoint_callback.best_model_path) if keeps else 0
        return [trainer.model.score(), best, trainer.global_step, trainer.callback_metrics["val_loss"]]

    return steps, options, train


def transformers(seed):
    choices = {
        "eval_steps": [2, 3, 4], "gradient_accumulation_steps": [2], "train_sampling_strategy": ["group_by_length"],
        "lr_scheduler_type": ["cosine", "reduce_lr_on_plateau"], "warmup_steps": [3], "ignore_data_skip": [True],
        "eval_on_start": [True], "optim": ["adafactor", "sgd"], "save_total_limit": [1], "data_seed": [4],
        "best": [1, 2], "patience": [1, 2], "loader": ["workers", "persistent", "augments"],
        "habit": ["counts", "unfreezes", "draws"],
    }  # fmt: skip
    options = some(seed, choices, 3.5)
    options |= {"eval_steps": 3} if seed % 3 == 0 else {}
    updates = 16 // options.get("gradient_accumulation_steps", 1)
    steps = -(-updates // options["eval_steps"]) if "eval_steps" in options else 4

    def train():
        trainers, settings = import_module("trainers"), {"num_train_epochs": 4, "length_column_name": "n", **options}
        best, patience, loader, habit = (settings.pop(name, None) for name in list(choices)[-4:])
        settings["eval_strategy"] = "steps" if "eval_steps" in options else "epoch"
        if best or patience:
            settings |= {"load_best_model_at_end": True, "save_strategy": settings["eval_strategy"]}
            settings["save_steps"] = (best or 1) * options.get("eval_steps", 1)
        if loader in ("workers", "persistent"):
            settings |= {"dataloader_num_workers": 1, "dataloader_persistent_workers": loader == "persistent"}
        callbacks = [import_module("transformers").EarlyStoppingCallback(patience)] if patience else []
        with tempfile.TemporaryDirectory() as folder:
            collate = trainers.augmented if loader else None
            trainer = trainers.with_transformers(
                0.1, callbacks=callbacks, collate=collate, habit=habit, folder=folder, **settings
            )
        return [trainer.model.score(), trainer.state.global_step]

    return steps, options, train
