# The net of morphological.yaml, for the paper's table. Add --data.root DRIVE_ROOT.
format_version: 2
seed_everything: 0
model:
  net:
    class_path: lmm_torch.models.OrientedNet
    init_args:
      per_picture: false
  learning_rate: 0.01
  probe_learning_rate: 0.03
  weight_decay: 0.01
  dice: 0.3
data:
  framing:
    class_path: lmm_torch.vessels.FundusFraming
  validation_images: 2
  patch_size: 112
  batch_size: 2
  batches_per_epoch: 4000
  sampler:
    class_path: lmm_torch.training.PatchSampler
    init_args:
      warp: 0.4
  transform:
    class_path: lmm_torch.data.transforms.Augmentation
    init_args:
      camera: 0.0
trainer:
  max_time: "00:00:30:00"
  max_epochs: -1
  precision: 32-true
