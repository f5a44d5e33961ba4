# The purely morphological net in the package. Add --data.root DRIVE_ROOT.
format_version: 2
seed_everything: 0
model:
  net:
    class_path: lmm_torch.models.MorphologicalNet
  learning_rate: 0.02
  probe_learning_rate: 0.003
  weight_decay: 0.0
  # The fixed segmenter's rule for the mask.
  area: 0.12
data:
  framing:
    class_path: lmm_torch.vessels.FundusFraming
  validation_images: 4
  patch_size: 64
  batch_size: 6
  batches_per_epoch: 500
  # Its probes already cover every angle, and it has too few parameters to learn other cameras.
  sampler:
    class_path: lmm_torch.training.PatchSampler
    init_args:
      warp: 0.0
  transform:
    class_path: lmm_torch.data.transforms.Augmentation
    init_args:
      camera: 0.0
trainer:
  max_epochs: 4
