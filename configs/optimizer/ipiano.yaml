_target_: deconv_torch.bilevel.IPiano
inertia: 0.5
