"""Tune a retrieval pipeline for quality and latency: chunk, embed, retrieve, rerank. Costs are measured.

pip install huggingface-hub onnxruntime "tokenizers<1"
python examples/retrieval.py [seconds]

The first run downloads a 23 MB embedding model. The corpus is the language reference that comes with Python.
"""

import os
import sys
import time
from functools import cache
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

from flowbo import Int, Output, Study, node

MODEL = "Xenova/all-MiniLM-L6-v2"
# The topic that answers each question. A language model wrote and labelled them.
QUESTIONS = {
    "assert": "stop the program if a sanity check is false",
    "break": "leave a loop early",
    "continue": "skip to the next iteration",
    "del": "remove a variable",
    "global": "change a module-level variable inside a function",
    "nonlocal": "rebind a variable of the enclosing function",
    "import": "use code from another file",
    "lambda": "write a small function without a name",
    "pass": "a placeholder that does nothing",
    "raise": "signal that an error has happened",
    "try": "run clean-up code whether or not something fails",
    "while": "repeat until a condition no longer holds",
    "for": "go through every item of a list",
    "power": "square or cube a number",
    "shifting": "move the bits of an integer to the left",
    "slicings": "take part of a sequence",
    "truth": "which values count as false",
    "yield": "produce values one at a time",
    "if": "run some code only when a condition holds",
    "augassign": "add to a variable in place",
}


@cache
def load(model):
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    from onnxruntime import InferenceSession

    weights, vocabulary = model
    tokenizer = Tokenizer.from_file(str(vocabulary))
    tokenizer.no_padding()
    return tokenizer, InferenceSession(weights)


def token_vectors(model, text):
    tokenizer, session = load(model)
    ids = np.array([tokenizer.encode(text).ids])
    return session.run(None, {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": 0 * ids})[0][0]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@node(params={"words": Int(10, 90, log=True), "overlap": (0, 0.5)})
def chunk(corpus, words, overlap):
    texts, stride = {topic: text.split() for topic, text in corpus.items()}, round(words * (1 - overlap))
    return [
        (topic, " ".join(text[at : at + words])) for topic, text in texts.items() for at in range(0, len(text), stride)
    ]


@node(params={"pooling": ["mean", "max"]})
def embed(chunk, model, pooling):
    return pooling, np.array([getattr(token_vectors(model, text), pooling)(0) for _, text in chunk])


@node(params={"dimensions": Int(16, 384, log=True)})
def retrieve(embed, model, dimensions):
    pooling, index = embed[0], unit(embed[1][:, :dimensions])
    load(model)
    began = time.perf_counter()
    queries = [token_vectors(model, question) for question in QUESTIONS.values()]
    scores = [index @ unit(getattr(query, pooling)(0)[:dimensions]) for query in queries]
    return queries, scores, time.perf_counter() - began


@node(params={"depth": Int(0, 8), "weight": (0, 2)})
def rerank(retrieve, chunk, model, depth, weight):
    """Read the leading chunks again, and match each word of the question with its nearest one."""
    (queries, scores, seconds), ranks = retrieve, []
    load(model)
    began = time.perf_counter()
    for answer, query, score in zip(QUESTIONS, queries, scores, strict=True):
        for place in np.argsort(-score)[:depth]:
            score[place] += weight * (unit(query) @ unit(token_vectors(model, chunk[place][1])).T).max(1).mean()
        ranks.append(1 + list(dict.fromkeys(chunk[place][0] for place in np.argsort(-score))).index(answer))
    seconds += time.perf_counter() - began
    return Output(np.mean(1 / np.array(ranks)), {"latency_ms": 1000 * seconds / len(QUESTIONS)})


if __name__ == "__main__":
    model = tuple(Path(hf_hub_download(MODEL, name)) for name in ("onnx/model_quantized.onnx", "tokenizer.json"))
    corpus = {topic: " ".join(topics[topic].split()[:250]) for topic in QUESTIONS}
    study = Study(
        [chunk, embed, retrieve, rerank],
        direction={"rerank": "maximize", "rerank.latency_ms": "minimize"},
        path="runs/retrieval",
        inputs={"corpus": corpus, "model": model},
    )
    if study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 60) is None:
        sys.exit("There is no result yet. Run it again with more seconds.")
    for result in study.pareto:
        print(f"Reciprocal rank {result.value:.3f} in {result.values['rerank.latency_ms']:.1f} ms: {result.params}")
