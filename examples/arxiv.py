"""Predict the citation counts of arXiv papers by ridge regression on the word frequencies of their abstracts.

The predictor is weak on purpose, as in the SpeedCP paper.

--data takes the NAID_*.csv files, or their folder, from v1_resource/NAIDv1 of https://github.com/ssocean/NAIP, or any
CSV with the columns `abstract` and `citations`. NAID is not a random sample of arXiv: it leans to machine learning,
and its yearly files have no uncited paper. Credit: Zhao et al. (2025), From Words to Worth: Newborn Article Impact
Prediction with LLM, AAAI, arXiv:2408.03934.
"""

from pathlib import Path
from typing import NamedTuple

import lightning as L
import numpy as np
import torch
from common import argument_parser, run, split_rows
from comparison import Rows, baselines, compare, paper_recipe
from readers.arxiv import Papers, read_papers
from readers.messages import DataError, report_left_out
from scipy.sparse import csr_matrix
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import Normalizer

from torch_speedcp.embeddings import CLR, PLSI

N_TOPICS = 5
MAX_TRAINING = 2500
MIN_PAPERS_PER_WORD = 3


class Corpus(NamedTuple):
    counts: csr_matrix  # (n_papers, n_words)
    citations: np.ndarray


def split(papers: Papers) -> tuple[Corpus, Corpus, np.ndarray]:
    """The training papers, the held-out papers, and the vocabulary, which comes from the training papers alone."""
    training, held_out = (rows.numpy() for rows in split_rows(len(papers.abstracts), max_training=MAX_TRAINING))
    vectorizer = CountVectorizer(stop_words="english", token_pattern=r"\b[a-z]{3,}\b", min_df=MIN_PAPERS_PER_WORD)
    try:
        vectorizer.fit(papers.abstracts[row] for row in training)
    except ValueError as error:
        raise DataError(f"No word occurs in {MIN_PAPERS_PER_WORD} or more of the training abstracts.") from error
    counts = vectorizer.transform(papers.abstracts)
    has_words = counts.getnnz(axis=1) > 0
    report_left_out((~has_words).sum(), len(has_words), "papers", "they have no word of the vocabulary")
    training, held_out = training[has_words[training]], held_out[has_words[held_out]]
    return (
        Corpus(counts[training], papers.citations[training]),
        Corpus(counts[held_out], papers.citations[held_out]),
        vectorizer.get_feature_names_out(),
    )


def train(training: Corpus) -> Pipeline:
    model = make_pipeline(Normalizer("l1"), RidgeCV(alphas=np.logspace(-3, 1, 9)))
    return model.fit(training.counts, training.citations)


def read(model: Pipeline, topics: PLSI, papers: Corpus) -> Rows:
    latent = CLR().transform(topics.transform(papers.counts))
    return Rows(latent, torch.tensor(model.predict(papers.counts))[:, None], torch.tensor(papers.citations))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--data", type=Path, nargs="+", required=True, help="CSV files, or a folder of them")
    args = parser.parse_args()
    L.seed_everything(args.seed, verbose=False)

    training, held_out, vocabulary = split(read_papers(*args.data))
    model = train(training)

    # The topics come from the training papers, so no held-out row is spent on them.
    topics = PLSI(N_TOPICS).fit(training.counts)
    for number, frequencies in enumerate(topics.topics_):
        print(f"Topic {number}:", *vocabulary[frequencies.argsort(descending=True)[:8].numpy()])
    rows, seen = (read(model, topics, papers) for papers in (held_out, training))
    latent = rows.embedding
    print(f"Mean absolute error {rows.scores.mean():.1f} on {len(latent):,} papers, with {len(vocabulary):,} words")

    methods = {
        "SpeedCP, by topic": {"embedding": "identity", "groups": "dominant_topic"},
        "SpeedCP, paper": paper_recipe("identity", groups="dominant_topic"),
    }
    compare("arxiv", rows, seen, methods | baselines("identity"), args, space=latent)


if __name__ == "__main__":
    run(main)
