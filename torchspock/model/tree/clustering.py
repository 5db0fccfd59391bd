"""Sampled paths to a tree, by clustering the paths of every node of a stage at once."""

import numpy as np

_LLOYD_ITERATIONS = 30

# Lloyd's iterations only refine the splits, so a stage with very many children gets as many as this arithmetic buys.
_LLOYD_WORK = 200_000_000


def cluster_paths(samples: np.ndarray, branching: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the parents, conditional probabilities and values of a tree for `samples`, `(paths, horizon, dim)`."""
    # Merging repeated paths also sorts them, so that their order cannot matter.
    paths, counts = np.unique(samples, axis=0, return_counts=True)
    num_paths, horizon, dim = paths.shape
    features = _standardised(paths, counts)
    forks = [stage for stage, children in enumerate(branching) if stage == 0 or children > 1]

    parents = [np.array([-1])]
    conditional = [np.ones(1)]
    values = [np.zeros((1, dim))]
    nodes = np.zeros(num_paths, dtype=np.int64)
    masses = np.array([counts.sum()])
    start = 0
    for fork, end in zip(forks, [*forks[1:], horizon], strict=True):
        # A child stands for its paths until the next fork, so all those stages decide which paths it gets.
        points = features[:, fork:end].reshape(num_paths, -1)
        labels = _split(points, counts, nodes, min(branching[fork], num_paths))
        labels = _refine(points, counts, nodes, labels)
        means = _means(paths[:, fork:end].reshape(num_paths, -1), counts, labels)
        owners = nodes[_members(labels)]
        order = np.lexsort((means[:, 0], owners))
        nodes = order.argsort()[labels]
        owners = owners[order]
        means = means[order]

        child_masses = np.bincount(nodes, weights=counts)
        chain = len(owners) * (end - fork - 1)
        parents += [start + owners, start + len(masses) + np.arange(chain)]
        conditional += [child_masses / masses[owners], np.ones(chain)]
        values.append(means.reshape(len(owners), -1, dim).swapaxes(0, 1).reshape(-1, dim))
        start += len(masses) + chain
        masses = child_masses
    return np.concatenate(parents), np.concatenate(conditional), np.concatenate(values)


def _standardised(paths: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Scale `paths` to unit spread in each dimension, so that their units do not matter."""
    sizes = np.abs(paths).max((0, 1))
    paths = paths / np.where(sizes > 0, sizes, 1)
    paths = paths - paths[0]
    paths = paths - np.average(paths, axis=0, weights=counts)
    spreads = np.sqrt(np.average(np.square(paths).mean(1), axis=0, weights=counts))
    return paths / np.where(spreads > 0, spreads, 1)


def _split(points: np.ndarray, counts: np.ndarray, nodes: np.ndarray, children: int) -> np.ndarray:
    """Cut each node's widest clusters in two, until it has `children` clusters or one for each distinct point."""
    labels = nodes
    while True:
        owners = nodes[_members(labels)]
        residuals = _residuals(points, counts, labels)
        distances = np.square(residuals).sum(1)
        spreads = np.bincount(labels, weights=counts * distances)

        order = np.lexsort((-spreads, owners))
        widest = np.searchsorted(owners, owners)
        ranks = order.argsort() - widest
        room = children - np.bincount(owners)[owners]
        is_cut = (ranks < room) & (spreads > spreads[order[widest]] / 2)
        if not is_cut.any():
            return labels

        # Cut across the principal axis, found by power iterations from the farthest point.
        axes = residuals[np.lexsort((distances, labels))[np.bincount(labels).cumsum() - 1]]
        for _ in range(3):
            axes = _sums(residuals * (counts * _along(residuals, axes, labels))[:, None], labels)
        is_moved = is_cut[labels] & (_along(residuals, axes, labels) > 0)
        distinct, labels = np.unique(2 * labels + is_moved, return_inverse=True)
        if len(distinct) == len(owners):
            return labels


def _refine(points: np.ndarray, counts: np.ndarray, nodes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Run Lloyd's iterations within each node. A node keeps its clusters as they are rather than lose one."""
    owners = nodes[_members(labels)]
    sizes = np.bincount(owners)
    last = (sizes.cumsum() - 1)[nodes]
    first = last + 1 - sizes[nodes]
    for _ in range(min(_LLOYD_ITERATIONS, _LLOYD_WORK // (points.size * sizes.max()))):
        centres = _means(points, counts, labels)
        nearest = labels
        least = np.square(points - centres[labels]).sum(1)
        for sibling in range(sizes.max()):
            candidates = np.minimum(first + sibling, last)
            distances = np.square(points - centres[candidates]).sum(1)
            nearest = np.where(distances < least, candidates, nearest)
            least = np.minimum(distances, least)
        is_empty = np.bincount(nearest, minlength=len(owners)) == 0
        nearest = np.where(np.bincount(owners, weights=is_empty)[nodes] > 0, labels, nearest)
        if np.array_equal(nearest, labels):
            break
        labels = nearest
    return labels


def _members(labels: np.ndarray) -> np.ndarray:
    """Give the first point of each cluster."""
    members = np.full(labels.max() + 1, len(labels))
    np.minimum.at(members, labels, np.arange(len(labels)))
    return members


def _sums(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    width = points.shape[1]
    return np.bincount((labels[:, None] * width + np.arange(width)).ravel(), weights=points.ravel()).reshape(-1, width)


def _means(points: np.ndarray, counts: np.ndarray, labels: np.ndarray) -> np.ndarray:
    # Measured from one of the points, so that the mean of equal points is exact.
    anchors = points[_members(labels)]
    shares = counts / np.bincount(labels, weights=counts)[labels]
    return anchors + _sums((points - anchors[labels]) * shares[:, None], labels)


def _residuals(points: np.ndarray, counts: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give each point minus its cluster's mean, accurate relative to the cluster's own spread."""
    offsets = points - points[_members(labels)][labels]
    return offsets - _means(offsets, counts, labels)[labels]


def _along(residuals: np.ndarray, axes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sizes = np.abs(axes).max(1, keepdims=True)
    return (residuals * (axes / np.where(sizes > 0, sizes, 1))[labels]).sum(1)
