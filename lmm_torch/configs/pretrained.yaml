# A pretrained encoder behind an invariant front. It downloads 47 MB of weights, once.
# lmm-torch fit --config configs/pretrained.yaml --data.root ROOT --trainer.max_time 00:00:05:00
format_version: 2
seed_everything: 0
model:
  net:
    class_path: lmm_torch.models.PretrainedNet
    init_args:
      encoder: resnet18
      # For two classes it also takes out noise and contrast; "contrast" does so for any number.
      front: auto
  learning_rate: 0.004
  encoder_learning_rate: 0.001
  weight_decay: 0.01
  class_weights: mild
  dice: 0.7
  # The threshold must also suit pictures that are this dark.
  dim: lmm_torch.data.transforms.LowLight
  threshold_slack: 0.008
data:
  # Pictures keep their size, unless --finetune names a model that scales them.
  framing: inherit
  # Set this to false for pictures with no top and bottom, such as slides or aerial views.
  upright: true
  # Used only if there is no validation set.
  validation_images: 0.1
  patch_size: 128
  batch_size: 4
  batches_per_epoch: 5000
  sampler:
    class_path: lmm_torch.training.PatchSampler
    init_args:
      focus: 0.4
      warp: 0.4
  transform:
    - class_path: lmm_torch.data.transforms.RandomTone
      init_args:
        p: 0.5
    - class_path: lmm_torch.data.transforms.RandomNight
      init_args:
        p: 0.5
        low_light: 0.25
trainer:
  # The clock alone ends the run, and the learning rate follows it.
  max_time: "00:00:05:00"
  max_epochs: -1
  precision: auto
