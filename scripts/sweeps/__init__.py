"""Many runs from one file. The TOML files here are the sweeps of the paper's experiment."""
