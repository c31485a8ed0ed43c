site_name: safe-acrobot
theme: readthedocs
nav:
  - Using it:
      - Quick start: index.md
      - Tutorial: tutorial.md
      - Add limits to your SB3 project: guide.md
      - The off-policy agent: off-policy.md
      - For SB3 users: sb3.md
      - What "met" guarantees: guarantees.md
      - Choose and hand over: choosing.md
      - Deploy: deploy.md
      - When to use OmniSafe: comparison.md
  - Reference:
      - Glossary: glossary.md
      - API reference: api.md
      - Runs and settings: runs.md
      - Experiments: experiments.md
      - The Acrobots: environments.md
      - The velocity tasks: velocity.md
      - The navigation tasks: navigation.md
      - The exact solvers: exact.md
  - Measurements:
      - Results: results.md
      - What each rule does: ablation.md
      - Speed: speed.md
      - The paper's experiment: paper.md
  - How it works:
      - The algorithm: algorithm.md
      - Architecture: architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [docs]  # not the root, whose folder safe_acrobot/ would hide the rest of the installed package
          options:
            docstring_style: sphinx
            docstring_options:
              warnings: false  # tests/test_public_api.py checks the parameters
            filters: ["!^_", "!^(is_paper_schedule|of|of_scenarios|restored|state_dict|load_state_dict)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
