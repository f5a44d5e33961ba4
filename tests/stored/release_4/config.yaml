seed_everything: 0
ckpt_path: null
finetune: null
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: -1
  min_epochs: null
  max_steps: 3
  min_steps: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: run
  enable_autolog_hparams: true
  model_registry: null
  precision: 32-true
  max_time: 00:00:05:00
model:
  net:
    class_path: lmm_torch.models.MorphologicalUNet
    init_args:
      in_channels: 3
      classes: 1
      channels:
      - 4
      - 4
      object_width: null
      least_cover: 0.3
  learning_rate: 0.02
  probe_learning_rate: 0.03
  weight_decay: 0.01
  area: null
  class_weights: null
  dice: 0.7
  threshold: null
  encoder_learning_rate: null
  cldice: 0.0
  dim: null
  threshold_slack: 0.004
data:
  root: set
  train: null
  val: null
  transform:
  - class_path: lmm_torch.data.transforms.RandomShadow
    init_args:
      p: 0.35
  - class_path: lmm_torch.data.transforms.RandomTone
    init_args:
      p: 0.5
  - class_path: lmm_torch.data.transforms.RandomNight
    init_args:
      p: 0.3
      low_light: 0.25
  sampler:
    class_path: lmm_torch.training.PatchSampler
    init_args:
      warp: 0.6
      focus: 0.4
  framing: inherit
  invert: false
  instances: false
  upright: false
  validation_images: 0.1
  patch_size: 32
  batch_size: 3
  batches_per_epoch: 5000
  ease_in: 0
  seed: 0
  num_workers: null
  memory: 4.0
  val_root: null
  images: null
  labels: null
  masks: null
  val_images: null
  val_labels: null
  val_masks: null
  bits: null
  value_range: null
  keep_alpha: false
  layout: null
  skip_unlabelled: false
  labels_on: null
  zoom: null
  scribbles:
    class_path: lmm_torch.training.GrowScribbles
    init_args:
      level: 0.3
      ground: 0.2
  diameter: unset
  warp: null
  focus: null
  camera: null
  lighting: null
  faults: null
  blots: null
  classes: null
  ignore: null
