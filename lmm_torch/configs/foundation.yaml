# A frozen DINOv2 beside a net of probes. It downloads 88 MB once, or 346 MB for over two classes.
# lmm-torch fit --config foundation --data.root ROOT --trainer.max_time 00:03:00
format_version: 2
seed_everything: 0
model:
  net:
    class_path: lmm_torch.models.FoundationNet
  learning_rate: 0.008
  probe_learning_rate: 0.045
  weight_decay: 0.02
  class_weights: mild
  dice: 0.7
data:
  framing: inherit
  # Whether pictures have a top and a bottom. Null assumes so for more than two classes.
  upright: null
  # Used only if there is no validation set. Of up to five pictures, none is held out.
  validation_images: 0.1
  # It acts only on labels that are strokes.
  scribbles:
    class_path: lmm_torch.training.GrowScribbles
  patch_size: 160
  batch_size: 1
  # Each validation encodes its pictures, so it is seldom.
  batches_per_epoch: 20000
  sampler:
    class_path: lmm_torch.training.PatchSampler
    init_args:
      focus: 0.4
      warp: 0.6
      blank: 0.07
  transform:
    - class_path: lmm_torch.data.transforms.RandomGrain
      init_args:
        p: 0.15
    - class_path: lmm_torch.data.transforms.RandomShadow
      init_args:
        p: 0.2
    - class_path: lmm_torch.data.transforms.RandomTone
      init_args:
        p: 0.25
    - class_path: lmm_torch.data.transforms.RandomNight
      init_args:
        p: 0.15
        low_light: 0.25
trainer:
  # The clock alone ends the run, and the learning rate follows it.
  max_time: "00:00:05:00"
  max_epochs: -1
  precision: auto
