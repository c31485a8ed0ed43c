"""Tabular AR-CPO and PDO: Algorithms 2 and 1, with exact inner solves."""

import numpy as np

from safe_acrobot.agents.constraints.duals import AcceleratedDual, theorem_parameters
from safe_acrobot.agents.exact.schedules import Adaptive, Fixed, Subgradient, unmet
from safe_acrobot.agents.exact.tabular.dynamics import Dynamics
from safe_acrobot.agents.exact.tabular.feasibility import slater_margin
from safe_acrobot.agents.exact.tabular.methods.inner import OPTIMIZERS
from safe_acrobot.agents.exact.tabular.methods.pool import Pool
from safe_acrobot.agents.exact.tabular.methods.rules import policy_from
from safe_acrobot.agents.exact.tabular.proof import Answer, Proof

ANNEALING_FACTOR = 3.0  # the adaptive schedule divides τ by this at each stage


def _range(dynamics: Dynamics, table: np.ndarray) -> float:
    return float(np.ptp(table[dynamics.allowed])) or 1.0


def theorem_dual(dynamics: Dynamics, epsilon: float, temperature: float) -> Fixed:
    """Theorem 1's constants, with the bound on L_ν that always holds."""
    horizon = 1 / (1 - dynamics.gamma)
    count = len(dynamics.limits)
    proof = Proof(dynamics, epsilon)
    margin = slater_margin(Pool(dynamics, proof.planner.column()), proof, near_best=True)
    if margin <= 1e-9 * max(_range(dynamics, cost) for cost in dynamics.costs) * horizon:
        raise ValueError(
            'schedule="theorem" needs a policy that is strictly within every limit, and there is none'
        )
    bound = _range(dynamics, dynamics.rewards) * horizon / margin  # B
    # μ: its violation μλ and bias μλ² are under ε/2.
    regularization = epsilon / (2 * count * bound * max(1, bound))
    smoothness = (
        2 * np.square(dynamics.costs).max((1, 2)).sum() * (horizon + 1) * horizon**2 / temperature
        + regularization
    )
    return Fixed(count, theorem_parameters(smoothness, regularization, 2 * bound))


class Rounds:
    def __init__(self, proof: Proof, optimizer: str, kind: str, step_size: float | None) -> None:
        dynamics = proof.model
        assert proof.epsilon is not None and isinstance(dynamics, Dynamics)
        self.epsilon = proof.epsilon
        self.dynamics = dynamics
        self.method = "pdo" if kind == "pdo" else "arcpo"
        self.proof = proof
        self.inner = OPTIMIZERS[optimizer](dynamics)
        self.horizon = 1 / (1 - dynamics.gamma)
        self.reward_range = _range(dynamics, dynamics.rewards)
        cost_ranges = np.array([_range(dynamics, cost) for cost in dynamics.costs])
        self.units = self.reward_range / cost_ranges
        ranges = cost_ranges * self.horizon
        # At this τ the entropy of a whole run is worth at most ε / 4.
        self.lowest_temperature = proof.epsilon / (4 * self.horizon * np.log(max(2, dynamics.shape[0])))
        self.temperature = self.lowest_temperature
        self.halves_step = kind == "pdo" and step_size is None
        self.dual: AcceleratedDual
        if kind == "adaptive":
            self.dual = Adaptive(self.units, ranges)
            self.temperature = max(0.1 * self.reward_range, self.lowest_temperature)
        elif kind == "pdo":
            self.dual = Subgradient(len(ranges), step_size or self.units / ranges)
        else:
            self.dual = theorem_dual(dynamics, proof.epsilon, self.temperature)

    def run(self, max_iterations: int) -> Answer:
        dynamics = self.dynamics
        proof = self.proof
        dual = self.dual
        epsilon = self.epsilon
        output = np.zeros(dynamics.shape)
        occupancy = None
        next_proof = 1.0
        span = self.reward_range * self.horizon
        error = span
        finest = epsilon * min(1.0, self.units.min(initial=1.0))
        for iteration in range(1, max_iterations + 1):
            # Step 4
            multipliers = dual.multipliers
            accuracy = max(error, finest) / span / 100
            rewards = dynamics.priced(dynamics.rewards, multipliers)
            # Step 5.
            policy, q = self.inner.solve(rewards, self.temperature, 10 * accuracy * self.temperature)
            occupancy = dynamics.occupancy(policy, occupancy, accuracy * self.horizon)
            excess = dynamics.totals(occupancy)[1] - dynamics.limits
            output += dual.update(excess) * (occupancy - output)  # steps 6 to 10

            value, costs = dynamics.totals(output)
            error = min(span, unmet(multipliers, costs - dynamics.limits, self.units))
            if isinstance(dual, Adaptive):
                self._end_stage(dual, multipliers, q, occupancy, value, costs)
            elif iteration >= next_proof:
                proof.bound(multipliers, epsilon / 50)
                proof.bound(dual.average, epsilon / 50)
            gap, violation = proof.errors(value, costs)
            if iteration >= next_proof:
                next_proof = iteration * 1.02
                proof.note(iteration, gap, violation)
            if max(gap, violation) <= epsilon:
                answer = proof.judge(
                    policy_from(output, policy), iteration, self.inner.iterations, self.method
                )
                if answer.is_proven:
                    return answer
            if self.halves_step and dual.round > 2000 and gap > violation and isinstance(dual, Subgradient):
                dual.step_size = dual.step_size / 2  # its gap is of the order of its step
                dual.restart(dual.dual)
        proof.bound(multipliers, epsilon / 50)
        return proof.judge(policy_from(output, policy), max_iterations, self.inner.iterations, self.method)

    def _end_stage(
        self,
        dual: Adaptive,
        multipliers: np.ndarray,
        q: np.ndarray,
        occupancy: np.ndarray,
        value: float,
        costs: np.ndarray,
    ) -> None:
        """Lower τ once the entropy, not the multipliers, is what keeps the gap open."""
        proof = self.proof
        excess = costs - self.dynamics.limits
        regret = float(
            np.vdot(occupancy, (q + self.dynamics.barred).max(0) - q)
        )  # about what the entropy costs
        close = (
            proof.errors(value, costs)[1] <= self.epsilon and abs(multipliers @ excess) <= self.epsilon / 2
        )
        if close or unmet(multipliers, excess, self.units) <= regret > self.epsilon:
            proof.bound(multipliers, max(regret / 10, self.epsilon / 50))
            if self.temperature > self.lowest_temperature:
                self.temperature = max(self.temperature / ANNEALING_FACTOR, self.lowest_temperature)
                dual.restart(multipliers)
                dual.curvature *= ANNEALING_FACTOR
