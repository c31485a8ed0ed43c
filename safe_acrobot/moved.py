"""The earlier import paths of modules that have moved. Programs and pickled envs may still name them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

PREFIX = "safe_acrobot."
MOVED = {
    "agents.callback.trail": "agents.callback.resume",
    "agents.certificate.distil": "agents.export.distillation",
    "agents.certificate.survey": "agents.certificate.candidates",
    "agents.controller.charges": "agents.controller.cost_shaper",
    "agents.evaluation.arena": "agents.evaluation.evaluator",
    "agents.evaluation.players": "agents.evaluation.adapters",
    "agents.exact.arco": "agents.exact.convex.arco",
    "agents.exact.chains": "agents.exact.tabular.chains",
    "agents.exact.columns": "agents.exact.tabular.methods.columns",
    "agents.exact.cuts": "agents.exact.convex.cuts",
    "agents.exact.dynamics": "agents.exact.tabular.dynamics",
    "agents.exact.endings": "agents.exact.tabular.endings",
    "agents.exact.feasibility": "agents.exact.tabular.feasibility",
    "agents.exact.functions": "agents.exact.convex.functions",
    "agents.exact.greedy": "agents.exact.tabular.greedy",
    "agents.exact.inner": "agents.exact.tabular.methods.inner",
    "agents.exact.linear_program": "agents.exact.tabular.methods.linear_program",
    "agents.exact.minimizer": "agents.exact.convex.minimizer",
    "agents.exact.mixture": "agents.exact.tabular.methods.mixture",
    "agents.exact.problem": "agents.exact.tabular.problem",
    "agents.exact.rounds": "agents.exact.tabular.methods.rounds",
    "agents.exact.shortcuts": "agents.exact.convex.shortcuts",
    "agents.exact.solution": "agents.exact.tabular.solution",
    "agents.exact.solver": "agents.exact.tabular.solver",
    "agents.exact.tabular_env": "agents.exact.tabular.env",
    "agents.output_policy.actors": "agents.snapshots.actor",
    "agents.output_policy.blueprint": "agents.snapshots.spec",
    "agents.output_policy.export": "agents.export.onnx_file",
    "agents.output_policy.graph": "agents.export.graph",
    "agents.output_policy.member": "agents.snapshots.member",
    "agents.output_policy.output_policy": "agents.output_policy",
    "agents.output_policy.transplant": "agents.export.sb3_model",
    "env": "acrobot.env",
    "machine_code": "acrobot.machine_code",
    "physics": "acrobot.physics",
    "rendering": "acrobot.rendering",
    "scripts.config": "scripts.runs.config",
    "scripts.envs": "scripts.runs.envs",
    "scripts.folder": "scripts.runs.folder",
    "scripts.logs": "scripts.runs.logs",
    "scripts.npz": "scripts.commands.npz",
    "scripts.sweep": "scripts.sweeps.runner",
    "scripts.sweep_plan": "scripts.sweeps.plan",
    "scripts.trainee": "scripts.runs.model",
    "scripts.training": "scripts.runs.training",
    "scripts.worker": "scripts.sweeps.worker",
    "task": "acrobot.task",
    "vector_env": "acrobot.vector_env",
    "wrappers.lossless": "wrappers.gymnasium_vector",
    "wrappers.sources": "wrappers.add_cost",
    "wrappers.stepper": "wrappers.cost_vec_env",
    "wrappers.vector_sources": "wrappers.vector_add_cost",
}


class MovedModules(MetaPathFinder, Loader):
    """Makes an import of an earlier path give the module at its present one."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if fullname.startswith(PREFIX) and fullname.removeprefix(PREFIX) in MOVED:
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        present_path = PREFIX + MOVED[module.__name__.removeprefix(PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(present_path)


def install() -> None:
    """It goes first, so that a stale file at an earlier path is never imported."""
    sys.meta_path.insert(0, MovedModules())
