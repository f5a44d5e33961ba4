# A small net of learned probes, for any subject. It downloads nothing.
# lmm-torch fit --config morphological --data.root ROOT --trainer.max_time 00:02:00
format_version: 2
seed_everything: 0
model:
  net:
    class_path: lmm_torch.models.OrientedNet
  learning_rate: 0.012
  probe_learning_rate: 0.045
  weight_decay: 0.01
  dice: 0.7
  # On new pictures, and above all on dark ones, a net is less sure than on those it has learnt.
  threshold_slack: 0.006
data:
  framing: inherit
  # Set this to true for pictures with a top and a bottom.
  upright: false
  # Used only if there is no validation set. Of up to five pictures, none is held out.
  validation_images: 0.1
  # It acts only on labels that are strokes.
  scribbles:
    class_path: lmm_torch.training.GrowScribbles
  # The net sees far, and on smaller patches it would learn to lean on their borders.
  patch_size: 160
  batch_size: 1
  batches_per_epoch: 5000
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
  precision: 32-true
