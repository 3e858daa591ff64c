"""Measures of a generator that share no code with the library."""

from __future__ import annotations

import numpy as np
import torch
from scipy.stats import ks_2samp, rankdata
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import log_loss
from torch import Tensor, nn
from torch.nn import functional as F

from .corpora import Corpus

JUDGES = ("Fréchet distance", "precision and recall", "KS", "boosted trees")
_ROWS = 3000


class Panel:
    """Each measure is lower for better samples. Features come from a classifier of the real rows."""

    def __init__(self, corpus: Corpus, rows: int = _ROWS) -> None:
        """Samples are compared with the first `rows` real rows."""
        self._body, self._real = _classifier(corpus.rows, corpus.classes), corpus.rows[:rows]
        self._features = self._body(self._real).double()
        self._pca = PCA(min(24, corpus.rows.shape[1]), random_state=0).fit(corpus.rows.numpy())
        varying = (self._real.std(0) > 0.1).nonzero()[:, 0]
        self._columns = varying[:: len(varying) // 64 + 1]

    def __call__(self, samples: Tensor) -> dict[str, float]:
        """The judges' measures, and KID, which is no judge but a rival."""
        samples = samples[:_ROWS]
        features = self._body(samples).double()
        precision, recall = _inside(features, self._features), _inside(self._features, features)
        # Rounding keeps a pixel that is black but for a trace from counting as another value.
        pairs = ((x[:, self._columns] * 20).round().numpy() for x in (self._real, samples))
        measures = (
            _frechet(self._features, features),
            1 - 2 * precision * recall / (precision + recall + 1e-9),
            float(ks_2samp(*pairs, method="asymp").statistic.mean()),
            self._trees(samples),
        )
        return {**dict(zip(JUDGES, measures, strict=True)), "KID": _kid(self._features, features)}

    def _trees(self, samples: Tensor) -> float:
        """How far under chance the log-loss of telling the two apart is."""
        rows = torch.cat([self._real, samples])
        x = np.hstack([self._pca.transform(rows.numpy()), (rows[:, self._columns] * 20).round().numpy()])
        y = np.arange(len(rows)) >= len(self._real)
        trees = HistGradientBoostingClassifier(max_iter=40, max_leaf_nodes=15, random_state=0).fit(x[::2], y[::2])
        return float(np.log(2) - log_loss(y[1::2], trees.predict_proba(x[1::2])))


def joint_ranks(measures: list[dict[str, float]]) -> np.ndarray:
    """Of a run's checkpoints, from 1 for the best: by their mean rank over the judges."""
    return rankdata(np.mean([rankdata([each[judge] for each in measures]) for judge in JUDGES], 0))


def _classifier(rows: Tensor, classes: Tensor) -> nn.Module:
    if rows.shape[1] == 28 * 28:
        first = [nn.Unflatten(1, (1, 28, 28)), nn.Conv2d(1, 16, 5, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2), nn.Flatten()]
    else:
        first = [nn.Linear(rows.shape[1], 800)]
    body = nn.Sequential(*first, nn.ReLU(), nn.Dropout(0.3), nn.Linear(800, 64), nn.ReLU())
    head = nn.Linear(64, int(classes.max()) + 1)
    optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], 2e-3)
    for batch in torch.randint(len(rows), (1200, 64)):
        optimizer.zero_grad()
        F.cross_entropy(head(body(rows[batch])), classes[batch]).backward()
        optimizer.step()
    return body.eval().requires_grad_(False)


def _frechet(x: Tensor, y: Tensor) -> float:
    a, b = x.T.cov(), y.T.cov()
    overlap = torch.linalg.eigvals(a @ b).real.clamp(min=0).sqrt().sum()
    return float((x.mean(0) - y.mean(0)).square().sum() + a.trace() + b.trace() - 2 * overlap)


def _inside(points: Tensor, among: Tensor) -> float:
    """The share of `points` that are nearer to one of `among` than its third neighbour is."""
    radii = torch.cdist(among.float(), among.float()).topk(4, largest=False).values[:, -1]
    return float((torch.cdist(points.float(), among.float()) <= radii).any(1).double().mean())


def _kid(x: Tensor, y: Tensor) -> float:
    xx, yy, xy = ((a @ b.T / x.shape[1] + 1) ** 3 for a, b in ((x, x), (y, y), (x, y)))
    own = sum((k.sum() - k.trace()) / (len(k) * (len(k) - 1)) for k in (xx, yy))
    return float(own - 2 * xy.mean())
