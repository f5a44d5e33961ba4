# The net in the package: lmm-torch fit --config configs/drive.yaml --data.root DRIVE_ROOT
format_version: 2
seed_everything: 0
model:
  net:
    class_path: lmm_torch.models.SegmentationNet
  learning_rate: 0.004
  probe_learning_rate: 0.0002
  weight_decay: 0.05
data:
  framing:
    class_path: lmm_torch.vessels.FundusFraming
  validation_images: 2
  patch_size: 96
  batch_size: 8
  batches_per_epoch: 2000
trainer:
  max_epochs: 9
  precision: auto
