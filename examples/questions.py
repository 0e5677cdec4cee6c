"""Tune a pipeline that answers questions, for a budget in dollars: chunk, embed, retrieve, answer, judge.

pip install transformers
python examples/questions.py [dollars]

The first run downloads a 90 MB embedding model and a 300 MB language model. They run on this machine, and each token is
charged as a service might charge it. The towns are made up, so the model can answer only from what is retrieved.
"""

import random
import re
import sys
from functools import cache

import torch
from transformers import AutoModel, AutoModelForSeq2SeqLM, AutoTokenizer

from flowbo import Each, Int, Study, charge, node

EMBEDDER, WRITER = "sentence-transformers/all-MiniLM-L6-v2", "google/flan-t5-small"
DOLLARS_A_TOKEN = {EMBEDDER: 1e-6, WRITER: 1e-5}
PROMPTS = {
    "plain": "{context}\n{question}",
    "told": "Answer the question from the text.\nText: {context}\nQuestion: {question}\nAnswer:",
}
# A fact, the question that it answers, and the answers that it may have.
FACTS = [
    (
        "{town} is known for its {answer}.",
        "What is {town} famous for?",
        ["cheese", "clocks", "glass", "honey", "boots"],
    ),
    ("The mayor of {town} is a {answer}.", "What job does the leader of {town} have?", ["baker", "nurse", "pilot"]),
    ("{town} holds its fair in {answer}.", "In which month does {town} celebrate?", ["March", "June", "October"]),
]
TOWNS = [start + end for start in ("Ash", "Bram", "Cold", "Dun") for end in ("ford", "mere", "wick", "holt")]


def almanac():
    """The sentences of the corpus, and the right answer to each question."""
    rng = random.Random(0)
    rows = [(fact, asked, town, rng.choice(answers)) for town in TOWNS for fact, asked, answers in FACTS]
    sentences = [fact.format(town=town, answer=answer) for fact, _, town, answer in rows]
    return sentences, {asked.format(town=town): answer for _, asked, town, answer in rows}


SENTENCES, ANSWERS = almanac()


@cache
def load(name):
    kind = AutoModel if name == EMBEDDER else AutoModelForSeq2SeqLM
    return AutoTokenizer.from_pretrained(name), kind.from_pretrained(name).eval().requires_grad_(False)


def tokens_of(name, texts):
    tokens = load(name)[0](texts, padding=True, return_tensors="pt")
    charge(int(tokens.attention_mask.sum()) * DOLLARS_A_TOKEN[name])
    return tokens


def vectors_of(texts):
    tokens = tokens_of(EMBEDDER, texts)
    states = load(EMBEDDER)[1](**tokens).last_hidden_state * tokens.attention_mask[..., None]
    return torch.nn.functional.normalize(states.sum(1))


def words_of(text):
    return set(re.findall(r"\w+", text.lower()))


@node(cost=0, params={"length": Int(1, 6)})
def chunk(sentences, length):
    return [" ".join(sentences[start : start + length]) for start in range(0, len(sentences), length)]


@node(cost=0.001, when={"retriever": "dense"})
def embed(chunk):
    return vectors_of(chunk).numpy()


@node(cost=0, params={"question": Each(list(ANSWERS)), "retriever": ["keywords", "dense"], "k": Int(1, 4)})
def retrieve(chunk, embed, question, retriever, k):
    if retriever == "dense":
        scores = embed @ vectors_of([question])[0].numpy()
    else:
        scores = [len(words_of(question) & words_of(text)) for text in chunk]
    return " ".join(chunk[place] for place in sorted(range(len(chunk)), key=lambda place: -scores[place])[:k])


@node(cost=0.001, params={"prompt": list(PROMPTS)})
def answer(retrieve, question, prompt):
    tokenizer, model = load(WRITER)
    tokens = tokens_of(WRITER, [PROMPTS[prompt].format(context=retrieve, question=question)])
    return tokenizer.decode(model.generate(**tokens, max_new_tokens=6)[0], skip_special_tokens=True)


@node(cost=0)
def judge(answer, question):
    return float(ANSWERS[question].lower() in words_of(answer))


if __name__ == "__main__":
    nodes = [chunk, embed, retrieve, answer, judge]
    study = Study(nodes, direction="maximize", path="runs/questions", inputs={"sentences": SENTENCES})
    if (best := study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 0.2)) is None:
        sys.exit("No configuration has answered every question yet. Run it again with more dollars.")
    print(f"Best configuration: {best.params}")
    print(f"It is right on {best.value:.0%} of the questions. The study has spent ${study.spent:.3f}.")
