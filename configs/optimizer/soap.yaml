_target_: deconv_torch.training.SOAP
lr: 3.0e-3
betas: [0.9, 0.99]
refresh: 20
