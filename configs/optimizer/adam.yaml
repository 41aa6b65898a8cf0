_target_: torch.optim.Adam
lr: 0.3
betas: [0.5, 0.9]
