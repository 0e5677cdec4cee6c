"""The fast maths against BoTorch and against the paper's algorithms done literally."""

import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement, qUpperConfidenceBound
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import norm, qmc
from support import study_of

from flowbo import Float, UsageError, node
from flowbo.model.fitting import closed_form_loss
from flowbo.model.observations import Signal
from flowbo.model.scaling import Warp, likeliest_warp
from flowbo.research import KnowledgeGradient, network_model, node_model
from flowbo.search.reference.paper import Fantasies, as_fantasy_batch


def wave(name, frequency):
    return node(cost=1, params={"x": (0, 1)}, name=name)(lambda x: np.sin(frequency * x) + 0.5 * x)


def chain():
    return [wave("a", 9), node(cost=1, params={"x": (0, 1)}, name="b")(lambda a, x: np.cos(2 * a) - (x - 0.4) ** 2)]


def two_parents():
    return [wave("a", 9), wave("b", 7), node(cost=1, name="c")(lambda a, b: np.sin(a + b) + 0.5 * a * b)]


def through_known():
    return [wave("a", 9), wave("b", 7), node(known=True, name="c")(lambda a, b: a * b - 0.5 * a**2)]


def product_of_two():
    pair = node(cost=1, params={"x": (0, 1), "y": (0, 1)}, name="a")(
        lambda x, y: (np.sin(9 * x + 4 * y), np.cos(8 * y - 3 * x))
    )
    return [pair, node(known=True, name="c")(lambda a: a[0] * a[1])]


# For the literal version: each process in order, with the columns of a design and the signals that it takes.
GRAPHS = {
    chain: ({("a", None): ([0], []), ("b", None): ([1], [("a", None)])}, lambda y: y["b", None]),
    two_parents: (
        {("a", None): ([0], []), ("b", None): ([1], []), ("c", None): ([], [("a", None), ("b", None)])},
        lambda y: y["c", None],
    ),
    through_known: (
        {("a", None): ([0], []), ("b", None): ([1], [])},
        lambda y: y["a", None] * y["b", None] - 0.5 * y["a", None] ** 2,
    ),
    product_of_two: ({("a", 0): ([0, 1], []), ("a", 1): ([0, 1], [])}, lambda y: y["a", 0] * y["a", 1]),
}


def fitted(nodes, runs=4, samples=1024, **settings):
    study = study_of(nodes, strategy="random", **settings)
    study.optimize(max_runs=runs * len(nodes), progress=False)
    return network_model(study, samples=samples)


def moments(model, inputs):
    posterior = model.posterior(inputs.reshape(-1, 8, inputs.shape[-1]))
    return posterior.mean.view(inputs.shape[:-1]), posterior.variance.sqrt().view(inputs.shape[:-1])


def literal_means(graph, models, designs, normals):
    """Algorithm 3: push fixed samples through BoTorch's posteriors."""
    processes, objective = graph
    values = {}
    for (key, (columns, parents)), normal in zip(processes.items(), normals.T, strict=True):
        inputs = designs[:, None, columns]
        if parents:
            inputs = torch.cat(
                [inputs.expand(-1, len(normal), -1), *[values[parent][..., None] for parent in parents]], -1
            )
        mean, deviation = moments(models[key], inputs)
        values[key] = mean + deviation * normal
    return objective(values).mean(-1)


def normal_draws(count, size, seed):
    half = norm.ppf(qmc.Sobol(size, rng=seed).random(count // 2))
    return torch.from_numpy(np.concatenate([half, -half]) / np.sqrt((half**2).mean(0)))


def literal_gain(graph, models, name, inputs, designs):
    """Algorithm 2: condition a BoTorch model on each fantasy, and maximise the posterior mean again."""
    keys = [key for key in models if key[0] == name]
    normals, after = normal_draws(512, len(models), 0), []
    outcomes = norm.ppf((np.arange(48)[:, None] + 0.5) / 48) if len(keys) == 1 else normal_draws(128, len(keys), 1)
    for outcome in outcomes / np.asarray(outcomes).std(0).mean():
        fantasy = dict(models)
        for key, normal in zip(keys, outcome, strict=True):
            posterior = models[key].posterior(inputs, observation_noise=True)
            fantasy[key] = models[key].condition_on_observations(
                inputs, posterior.mean + posterior.variance.sqrt() * normal
            )
        after.append(literal_means(graph, fantasy, designs, normals).max())
    return float(torch.stack(after).mean() - literal_means(graph, models, designs, normals).max())


@pytest.mark.parametrize(
    ("nodes", "name"),
    [(chain, "a"), (chain, "b"), (two_parents, "a"), (two_parents, "c"), (through_known, "b"), (product_of_two, "a")],
)
@torch.no_grad()
def test_the_closed_form_gain_agrees_with_conditioning_on_each_fantasy(nodes, name):
    model = fitted(nodes())
    designs = torch.from_numpy(qmc.Sobol(2, rng=2).random(8))
    gain = KnowledgeGradient(model, name, designs)
    candidates = gain.bounds[0] + (gain.bounds[1] - gain.bounds[0]) * torch.from_numpy(
        qmc.Sobol(gain.bounds.shape[1], rng=3).random(32)
    )
    ranked = candidates[gain(candidates[:, None]).argsort(descending=True)][[0, 8]]
    models = {key: node_model(model, *key) for key in GRAPHS[nodes][0]}
    literal = [literal_gain(GRAPHS[nodes], models, name, inputs[None], designs) for inputs in ranked]
    assert literal[0] > 1e-3
    assert gain(ranked[:, None]).tolist() == pytest.approx(literal, abs=0.12 * literal[0])

    network = model._network
    fantasies, batch = (Fantasies(network, 128, np.random.default_rng(0)), as_fantasy_batch(network, designs.numpy()))
    sampled = fantasies.means({name: ranked[:, None]}, batch).amax(-1).mean(-1) - fantasies.means({}, batch).max()
    assert sampled.tolist() == pytest.approx(literal, abs=0.15 * literal[0])


@torch.no_grad()
def test_plain_tensors_and_botorch_give_the_same_posterior():
    model = fitted(chain(), runs=12)
    process, inputs = (
        model._network.processes[Signal("b")],
        torch.from_numpy(np.random.default_rng(0).random((20, 2))),
    )
    posterior = node_model(model, "b").posterior(inputs)
    mean, deviation = process.predict(inputs)
    torch.testing.assert_close(mean, posterior.mean[:, 0], atol=1e-7, rtol=0)
    torch.testing.assert_close(deviation, posterior.variance[:, 0].sqrt(), atol=1e-6, rtol=0)
    torch.testing.assert_close(process.joint(inputs)[1], posterior.distribution.covariance_matrix, atol=1e-7, rtol=0)


def test_the_closed_form_likelihood_has_the_gradient_of_gpytorchs():
    process = fitted(chain(), runs=12)._network.processes[Signal("b")]
    model = process.to_botorch().train().requires_grad_()
    closure = closed_form_loss(model, process._data, process.structure, process.priors)
    differences = []
    for shift in (0.3, 0.5):
        for parameter in model.parameters():
            parameter.data += shift
        slow = -ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
        loss, gradients = closure()
        differences.append(loss - slow.detach())
        torch.testing.assert_close(gradients, torch.autograd.grad(slow, list(model.parameters())), atol=1e-6, rtol=1e-6)
    torch.testing.assert_close(*differences, atol=1e-6, rtol=0, check_dtype=False)


def test_the_kernel_is_a_sum_of_gpytorchs_own():
    from gpytorch.kernels import MaternKernel

    kernel = node_model(fitted(chain(), runs=12), "b").covar_module
    inputs = torch.from_numpy(np.random.default_rng(0).random((6, 2)))
    expected = ((inputs - 0.5) * torch.tensor(kernel.structure.trend) * kernel.log_slopes.exp()) @ (inputs - 0.5).T
    for members, log_weight in zip(torch.tensor(kernel.structure.members).bool(), kernel.log_weights, strict=True):
        matern = MaternKernel(2.5, ard_num_dims=int(members.sum())).double()
        matern.lengthscale = kernel.log_lengthscales[members].exp()
        expected = expected + log_weight.exp() * matern(inputs[:, members]).to_dense()
    torch.testing.assert_close(kernel(inputs).to_dense(), expected)


@torch.no_grad()
def test_the_network_posterior_and_its_sample_paths_agree_with_algorithm_3():
    model = fitted(two_parents())
    designs = torch.from_numpy(qmc.Sobol(2, rng=2).random(8))
    models = {key: node_model(model, *key) for key in GRAPHS[two_parents][0]}
    expected = literal_means(GRAPHS[two_parents], models, designs, normal_draws(256, 3, 0))
    posterior = model.posterior(designs)
    torch.testing.assert_close(posterior.mean[:, 0], expected, atol=0.03, rtol=0)
    network, rng = model._network, np.random.default_rng(0)
    paths = torch.stack([network.draw_objective(rng)(network.batch(designs.numpy()))[:, 0, 0] for _ in range(600)])
    torch.testing.assert_close(paths.mean(0), expected, atol=0.08, rtol=0)
    torch.testing.assert_close(paths.std(0), posterior.variance[:, 0].sqrt(), atol=0.05, rtol=0.15)
    twice = model.posterior(designs[[0, 0]]).rsample(torch.Size([5]))
    torch.testing.assert_close(twice[:, 0], twice[:, 1], atol=1e-3, rtol=0)


def test_botorch_can_optimise_the_model_and_the_gain():
    first = node(cost=1, params={"x": Float(0.01, 1, log=True), "kind": ["u", "v", "w"]}, name="a")(
        lambda x, kind: np.log(x) + (kind == "v")
    )
    formula = node(known=True, params={"y": (0, 2)}, name="loss")(lambda a, y: (a + 2) ** 2 + (y - 1.5) ** 2)
    model = fitted([first, formula], runs=14, samples=16, direction="minimize")
    assert isinstance(model, Model)
    assert model.columns == ["a.kind", "a.x", "loss.y"]
    point, _ = optimize_acqf(qUpperConfidenceBound(model, beta=0), model.bounds, q=1, num_restarts=4, raw_samples=64)
    configuration = model.configuration(point[0])
    assert formula(first(**configuration["a"]), **configuration["loss"]) < 0.05
    batch, _ = optimize_acqf(
        qLogExpectedImprovement(model, -1), model.bounds, q=2, num_restarts=2, raw_samples=16, options={"maxiter": 5}
    )
    assert batch.shape == (2, 3)

    gain = KnowledgeGradient(fitted(chain(), samples=16), "b")
    assert isinstance(gain, AcquisitionFunction)
    best, value = optimize_acqf(gain, gain.bounds, q=1, num_restarts=4, raw_samples=64)
    assert value >= gain(gain.bounds.mean(0)[None, None]) > 0
    assert torch.autograd.gradcheck(gain, (0.9 * best + 0.1 * gain.bounds.mean(0))[None].requires_grad_(), atol=1e-4)
    with pytest.raises(UsageError, match="no model"):
        KnowledgeGradient(model, "loss")


def test_a_warp_is_learned_for_a_heavy_tail_and_its_slopes_are_its_derivative():
    normal = norm.ppf(np.linspace(0.01, 0.99, 60))
    assert likeliest_warp(normal, np.eye(60)) == Warp()
    losses = -np.exp(3 * normal)
    warp = likeliest_warp(losses, np.eye(60))
    assert np.corrcoef(losses, -normal)[0, 1] < 0.6 < 0.9 < np.corrcoef(warp(losses), -normal)[0, 1]
    assert warp(losses + 1e4)[0] == losses[0] + 1e4
    slopes = (warp(losses * (1 + 1e-6)) - warp(losses)) / (1e-6 * losses)
    assert np.exp(warp.log_slopes(losses)) == pytest.approx(slopes, rel=1e-3)
