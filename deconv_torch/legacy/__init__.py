"""Code that is kept only so that what an earlier release wrote still opens."""
