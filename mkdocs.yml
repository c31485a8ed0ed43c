site_name: safe-acrobot
theme: readthedocs
nav:
  - Quick start: index.md
  - The environments: environments.md
  - Add limits to your SB3 project: guide.md
  - Runs and settings: runs.md
  - The algorithm: algorithm.md
  - The exact solvers: exact.md
  - Experiments: experiments.md
  - Results: results.md
  - API reference: api.md
  - Architecture: architecture.md
validation:
  anchors: warn
