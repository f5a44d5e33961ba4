# For pictures of any kind: lmm-torch fit --config configs/general.yaml --data.root ROOT
format_version: 2
seed_everything: 0
model:
  net:
    class_path: lmm_torch.models.SegmentationNet
    init_args:
      widths: [16, 32, 48, 64, 96]
      # For two classes it also takes out noise and contrast; "contrast" does so for any number.
      stem: auto
      regional: true
      pointwise: true
      learnable: false
  learning_rate: 0.004
  weight_decay: 0.05
  class_weights: balanced
  dice: 0.7
  # The threshold must also suit pictures that are this dark.
  dim: lmm_torch.data.transforms.LowLight
data:
  # Pictures keep their size, unless --finetune names a model that scales them.
  framing: inherit
  # Set this to false for pictures with no top and bottom, such as slides or aerial views.
  upright: true
  # Used only if there is no validation set.
  validation_images: 0.15
  patch_size: 112
  batch_size: 4
  batches_per_epoch: 1500
  sampler:
    class_path: lmm_torch.training.PatchSampler
    init_args:
      focus: 0.25
      warp: 0.4
  transform:
    class_path: lmm_torch.data.transforms.Augmentation
    init_args:
      camera: 0.12
      lighting: 0.15
      faults: 0.15
      low_light: 0.3
trainer:
  max_epochs: -1
  max_steps: 9000
  precision: auto
