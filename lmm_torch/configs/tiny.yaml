# Seconds on drawn vessels, with no data: lmm-torch fit --config configs/tiny.yaml
format_version: 2
seed_everything: 0
model:
  net:
    class_path: lmm_torch.models.SegmentationNet
    init_args:
      widths: [8, 16]
      radius: 3
      rates: [2]
  learning_rate: 0.02
data:
  root: synthetic
  framing:
    class_path: lmm_torch.vessels.FundusFraming
    init_args:
      diameter: 120
  patch_size: 32
  batch_size: 4
  batches_per_epoch: 30
trainer:
  max_epochs: 3
  log_every_n_steps: 5
