"""One training run: its settings, envs, model, folder and logs."""
