"""The layers with a fixed or a pluggable prior. ``deconv_torch.nn`` publishes them."""
