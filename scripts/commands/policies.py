"""The commands that use a finished run's policy: `evaluate`, `export` and `render`."""

import contextlib
from argparse import Namespace

from safe_acrobot.agents.settings import MAX_EPISODES, check_positive
from safe_acrobot.agents.storage import POLICY_FILE, NotReplacedError, atomic, check_writable, locked
from safe_acrobot.scripts.commands.outcome import Outcome
from safe_acrobot.scripts.runs import envs
from safe_acrobot.scripts.runs.folder import REPORT, RunFolder, prepare_for_writing, write_json

MAX_FRAMES = 2000


def _open_for_test(args: Namespace) -> tuple[RunFolder, int, int, int | None]:
    """The finished run, the steps that it was trained for, and the episodes and the budget of the new test."""
    run = RunFolder.with_consent(args.dir, args.env)
    steps = run.report()["steps"]
    check_positive(episodes=args.episodes, max_steps=args.max_steps)
    if args.episodes is None and args.max_steps is None:
        return run, steps, run.config.episodes, run.config.max_steps
    return run, steps, args.episodes or MAX_EPISODES, args.max_steps


def evaluate(args: Namespace) -> Outcome:
    run, steps, episodes, max_steps = _open_for_test(args)
    config = run.config
    import torch

    from safe_acrobot import agents

    torch.set_num_threads(config.threads)
    with contextlib.ExitStack() as stack:
        if args.extend:  # two extensions of one report would be two tries
            stack.enter_context(locked(run.path))
            prepare_for_writing(run.path)
        policy = agents.load_policy(run.path)
        if args.extend and policy.report is None:
            raise ValueError(f"{run.path} is from before sequential tests: train with --max-steps")
        run.add_tests_to(policy.setup.record)
        report = agents.evaluate(
            policy,
            stack.enter_context(contextlib.closing(envs.make_for_evaluation(config, episodes, max_steps))),
            episodes,
            config.cost_limits,
            args.seed,
            cost_key=config.cost_key,
            max_cost=args.max_cost or config.max_cost,
            max_steps=max_steps,
            extend=policy.report if args.extend else None,
        )
        if args.extend:
            policy.report = report
            policy.save(run.path / POLICY_FILE)
            write_json(run.path / REPORT, run.report() | report.to_dict() | {"summary": str(report)})
    run.keep_tests(policy.setup.record)
    return Outcome({**report.to_dict(), "steps": steps, "run": str(run.path)}, str(report), report.feasible)


def export(args: Namespace) -> Outcome:
    run, steps, episodes, max_steps = _open_for_test(args)
    config = run.config
    if args.out.suffix.lower() != ".onnx":
        raise ValueError(f"--out must end in .onnx, found {args.out.name!r}")
    check_writable(args.out)
    from safe_acrobot.agents import certify
    from safe_acrobot.agents.policy.export.onnx_file import check_exportable
    from safe_acrobot.scripts.runs.training import every_member

    policy = every_member(run)
    run.add_tests_to(policy.setup.record)
    check_exportable(policy.spec, policy.members[0], not args.sample)
    with contextlib.closing(envs.make_for_evaluation(config, episodes, max_steps)) as env:
        policy, report = certify(
            policy,
            env,
            episodes,
            config.cost_limits,
            config.seed + 1 if args.seed is None else args.seed,  # so that asking again is no second try
            cost_key=config.cost_key,
            max_cost=args.max_cost or config.max_cost,
            single=True,
            deterministic=not args.sample,
            max_steps=max_steps,
        )
    run.keep_tests(policy.setup.record)
    try:
        policy.export(args.out)
        out = args.out
        written = f"Wrote {out}, with this report inside."
    except NotReplacedError as error:
        out = error.written
        written = str(error)
    data = {**report.to_dict(), "steps": steps, "run": str(run.path), "out": str(out)}
    return Outcome(data, f"{report}\n{written}", report.feasible)


def render(args: Namespace) -> Outcome:
    run = RunFolder.with_consent(args.dir, args.env)
    if args.out.suffix.lower() != ".gif":
        raise ValueError(f"--out must end in .gif, found {args.out.name!r}")
    if not 1 <= args.steps <= MAX_FRAMES:
        raise ValueError(f"--steps must be from 1 to {MAX_FRAMES}, found {args.steps}")
    from PIL import Image

    from safe_acrobot.agents import load_policy

    policy = load_policy(run.path)
    policy.set_random_seed(args.seed)
    with envs.make_single(run.config) as env:
        if "rgb_array" not in env.metadata.get("render_modes", ()):
            raise ValueError(f'{run.config.env} has no "rgb_array" render mode')
    with envs.make_single(run.config, render_mode="rgb_array", **envs.drawn_limits(run.config)) as env:
        frames = list[Image.Image]()
        state = None
        ended = False
        observation, _ = env.reset(seed=args.seed)
        while not ended and len(frames) < args.steps:
            action, state = policy.predict(observation, state)
            observation, _, terminated, truncated, _ = env.step(action[()])
            frames.append(Image.fromarray(env.render()).quantize(32, Image.Quantize.FASTOCTREE))  # type: ignore[arg-type]
            ended = terminated or truncated
        duration = max(20, 1000 // env.metadata.get("render_fps", 30))
    with atomic(args.out) as partial:
        frames[0].save(partial, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0)
    return Outcome({"out": str(args.out), "frames": len(frames)}, f"Wrote {len(frames)} frames to {args.out}")
