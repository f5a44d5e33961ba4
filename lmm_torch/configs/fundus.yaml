# The fundus net in the package:
# lmm-torch fit --config configs/fundus.yaml --data.root [HRF_ROOT,CHASE_DB1_ROOT] --data.val_root ARIA_ROOT
format_version: 2
seed_everything: 0
model:
  net:
    class_path: lmm_torch.models.SegmentationNet
    init_args:
      widths: [16, 32, 48, 64, 80]
      radius: 9
      rates: [4, 11]
      # Learning the probes would take a fifth of the time, which more steps repay better.
      learnable: false
  learning_rate: 0.004
  weight_decay: 0.05
data:
  # HRF has one eye per person, and CHASE_DB1 has both.
  validation_images: ["15_*", "Image_1[34]*"]
  framing:
    class_path: lmm_torch.vessels.FundusFraming
    init_args:
      diameter: 800
  patch_size: 112
  batch_size: 6
  batches_per_epoch: 4400
  sampler:
    class_path: lmm_torch.training.PatchSampler
    init_args:
      warp: 0.8
  transform:
    class_path: lmm_torch.data.transforms.Augmentation
    init_args:
      camera: 0.8
      lighting: 0.1
      faults: 0.5
      spots: 0.3
trainer:
  max_epochs: 5
  precision: auto
