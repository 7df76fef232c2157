"""Choosing the best few orientations that differ from each other."""

import numpy as np
from numpy.typing import NDArray

from tmwidgets.core.compiled import helper, kernel

# How many of the best templates to look through for each candidate; most are its neighbours.
LOOKED_AT = 12


def best_distinct(
    scores: NDArray[np.float32],
    templates: NDArray[np.float64],
    symmetry: NDArray,
    separation: float,
    count: int,
    turns: NDArray[np.float32] | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each pattern's best orientations (n, count, 3, 3) and their scores, -inf where they run out.

    ``scores`` is (n, t) or wider, for ``templates`` (t, 3, 3), which first take any ``turns``
    (n, t) about z. The chosen ones are ``separation`` radians apart or more.
    """
    chosen = np.tile(np.eye(3), (len(scores), count, 1, 1))
    chosen_scores = np.full((len(scores), count), -np.inf)
    turns = np.zeros((0, 0), np.float32) if turns is None else turns
    operators, limit = _as_columns(symmetry), 1 + 2 * np.cos(separation)
    _choose(scores, turns, templates, operators, limit, chosen, chosen_scores)
    return chosen, chosen_scores


def repeats(
    orientations: NDArray[np.float64], among: NDArray[np.bool_], symmetry: NDArray, angle: float
) -> NDArray[np.bool_]:
    """Which of ``among`` (n, k) are within ``angle`` of an earlier one that is no repeat."""
    fresh = np.array(among, order="C")
    orientations = np.ascontiguousarray(orientations)
    _drop_repeats(orientations, _as_columns(symmetry), 1 + 2 * np.cos(angle), fresh)
    return among & ~fresh


def _as_columns(symmetry: NDArray) -> NDArray[np.float64]:
    return np.array(symmetry.reshape(-1, 9).T, dtype=np.float64, order="C")


@helper
def _near(
    first: NDArray, second: NDArray, operators: NDArray, limit: float, traces: NDArray
) -> bool:
    traces[:] = 0
    for i in range(3):
        for j in range(3):
            entry = first[i, 0] * second[j, 0] + first[i, 1] * second[j, 1]
            entry += first[i, 2] * second[j, 2]
            for k in range(len(traces)):
                traces[k] += entry * operators[3 * i + j, k]
    near = False
    for k in range(len(traces)):
        near |= traces[k] > limit
    return near


@helper
def _rank(scores: NDArray, count: int, best: NDArray, order: NDArray) -> None:
    """The highest of the first ``count`` scores and their places, by insertion."""
    for place in range(len(best)):
        best[place] = -np.inf
    for place in range(count):
        score, at = scores[place], len(best) - 1
        if score > best[at]:
            while at and score > best[at - 1]:
                best[at], order[at] = best[at - 1], order[at - 1]
                at -= 1
            best[at], order[at] = score, place


@kernel
def _choose(
    scores: NDArray,
    turns: NDArray,
    templates: NDArray,
    operators: NDArray,
    limit: float,
    chosen: NDArray,
    chosen_scores: NDArray,
) -> None:
    count = chosen.shape[1]
    best, order = np.empty(LOOKED_AT * count, np.float32), np.empty(LOOKED_AT * count, np.intp)
    traces = np.empty(operators.shape[1])
    for index in range(len(scores)):
        _rank(scores[index], len(templates), best, order)
        found = 0
        for place in range(len(best)):
            if found == count or best[place] == -np.inf:
                break
            template, new = templates[order[place]], chosen[index, found]
            turn = np.float64(turns[index, order[place]]) if turns.size else 0.0
            cosine, sine = np.cos(turn), np.sin(turn)
            for row in range(3):
                new[row, 0] = template[row, 0] * cosine + template[row, 1] * sine
                new[row, 1] = template[row, 1] * cosine - template[row, 0] * sine
                new[row, 2] = template[row, 2]
            for earlier in range(found):
                if _near(new, chosen[index, earlier], operators, limit, traces):
                    break
            else:
                chosen_scores[index, found] = best[place]
                found += 1


@kernel
def _drop_repeats(orientations: NDArray, operators: NDArray, limit: float, fresh: NDArray) -> None:
    traces = np.empty(operators.shape[1])
    for index in range(len(fresh)):
        row = orientations[index]
        for later in range(fresh.shape[1]):
            for earlier in range(later):
                if fresh[index, later] and fresh[index, earlier]:
                    same = _near(row[later], row[earlier], operators, limit, traces)
                    fresh[index, later] = not same
