site_name: safe-acrobot
theme: readthedocs
nav:
  - Quick start: index.md
  - Add limits to your SB3 project: guide.md
  - For SB3 users: sb3.md
  - Deploy: deploy.md
  - Results: results.md
  - Runs and settings: runs.md
  - The Acrobots: environments.md
  - The velocity tasks: velocity.md
  - The navigation tasks: navigation.md
  - The algorithm: algorithm.md
  - The exact solvers: exact.md
  - Experiments: experiments.md
  - The paper's experiment: paper.md
  - API reference: api.md
  - Architecture: architecture.md
validation:
  anchors: warn
