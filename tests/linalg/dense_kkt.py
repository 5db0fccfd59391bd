"""One sample's KKT system as dense matrices, written from the definitions of `StandardForm` and `Curvature`."""

import torch

from torchspock.linalg.curvature import CostCurvature


def pick(values, entry, sample):
    """One entry and one sample of a tensor whose first and last axes may be shared."""
    return values[entry if len(values) > 1 else 0, ..., sample if values.shape[-1] > 1 else 0]


def matrix_at(matrix, entry, sample):
    return pick(matrix.table, entry if matrix.index is None else matrix.index[entry], sample)


def weight_matrix(weights):
    return torch.diag(weights) if weights.ndim == 1 else torch.block_diag(*weights)


class DenseKKT:
    """`K step + C' multipliers = rhs` and `C step = targets`.

    `C` has the rows of the root's fixed `(m, z)`, then those of each child's `(m, state)`, and then the rest.
    """

    def __init__(self, form, topology, layout, curvature, sample):
        self.form, self.sample, self.parents = form, sample, topology.parents.tolist()
        self.identity = torch.eye(layout.length, dtype=torch.float64)
        # The rows of the identity that select each node's block, and each unit's variables.
        self.nodes, self.variables = layout.nodes(self.identity), layout.risk_variables(self.identity)
        self.K = self._matrix(curvature)
        self.C = torch.cat([self.nodes[0, : 1 + len(form.root)], *self._dynamics(), *self._others(topology, curvature)])

    def _matrix(self, curvature):
        nodes, sample = self.nodes, self.sample
        K = nodes.flatten(0, 1).T @ (curvature.diagonal[..., sample].reshape(-1, 1) * nodes.flatten(0, 1))
        for on_edges, terms in ((False, curvature.node_terms), (True, curvature.edge_terms)):
            for term in terms:
                for k, node in enumerate(term.nodes):
                    if isinstance(term, CostCurvature):
                        z = nodes[self.parents[node] if on_edges else node, 1 : 1 + term.hessian.width]
                        if term.slope is not None:
                            cross = torch.outer(nodes[node, 0], term.slope[k, :, sample] @ z)
                            K += cross + cross.T
                        K += term.weight[k, 0, sample] * z.T @ matrix_at(term.hessian, k, sample) @ z
                    else:
                        rows = matrix_at(term.matrix, k, sample) @ nodes[node]
                        K += rows.T @ weight_matrix(term.weights[k, ..., sample]) @ rows
        for risk_set, variables, risk in zip(self.form.risk_sets, self.variables, curvature.risk or [], strict=False):
            for unit, w in enumerate(variables):
                mass = nodes[self.parents[risk_set.children[unit, 0]], 0]
                K -= risk.damping[unit, 0, sample] * w.T @ w
                for block, weights in zip(risk_set.rows, risk.weights, strict=True):
                    rows = torch.outer(pick(block.offset, unit, sample), mass) + pick(block.matrix, unit, sample) @ w
                    K -= rows.T @ weight_matrix(weights[unit, ..., sample]) @ rows
        return K

    def _dynamics(self):
        form, nodes, sample = self.form, self.nodes, self.sample
        rows = nodes[:, : 1 + form.num_states].clone()
        for child, parent in enumerate(self.parents[1:], 1):
            rows[child, 0] -= pick(form.conditional, child, sample) * nodes[parent, 0]
            rows[child, 1:] -= matrix_at(form.transition, child - 1, sample) @ nodes[parent, 1:]
        for risk_set, variables in zip(form.risk_sets, self.variables, strict=True):
            for unit, children in enumerate(risk_set.children):
                rows[children, 0] -= pick(risk_set.shift, unit, sample) @ variables[unit]
        return rows[1:]

    def _others(self, topology, curvature):
        if not self.form.leaf_inputs:
            yield self.nodes[topology.num_nonleaf :, 1 + self.form.num_states :].flatten(0, 1)
        for risk_set, variables in zip(self.form.risk_sets, self.variables, strict=True):
            if curvature.risk is None:
                yield variables.flatten(0, 1)
            elif risk_set.balanced:
                parents = topology.parents[risk_set.children[:, 0]]
                yield from (variables[parents == parent].sum(0) for parent in parents.unique())

    def solve(self, rhs, targets=None, held=None):
        """The step and the multipliers. `targets` fills the first rows of `C`, and the booleans `held` fix entries."""
        C, wanted = self.C, torch.zeros(len(self.C), dtype=torch.float64)
        if targets is not None:
            wanted[: len(targets)] = targets
        free = torch.ones(len(rhs), dtype=torch.bool) if held is None else ~held
        kept = C[:, free].any(1)
        K, C = self.K[free][:, free], C[kept][:, free]
        matrix = torch.cat([torch.cat([K, C.T], 1), torch.cat([C, C.new_zeros(len(C), len(C))], 1)])
        solution = torch.linalg.solve(matrix, torch.cat([rhs[free], wanted[kept]]))
        return torch.zeros_like(rhs).masked_scatter(free, solution[: len(K)]), solution[len(K) :]
