"""The short help of ``fit``. Its parser's own lists every setting, and takes seconds to load."""

HELP = """\
usage: lmm-torch fit --config FILE --data.root FOLDER [--KEY VALUE ...]

Train a segmentation net that survives bad light. Needs the train extra.
Any key of the config can be given as a flag.

example:
  lmm-torch fit --config pretrained --data.root my_data --trainer.max_time 00:05:00

recipe:
  --config FILE           a YAML file, or one of our recipes: pretrained for pictures of any kind;
                          fine for thin structures and few labels; morphological or general, which
                          download nothing; fundus or drive for fundus photographs; tiny to try it
  --finetune NAME_OR_FILE start from a shipped net (fundus, drive) or a model.safetensors

data:
  --data.root FOLDER      images/ with labels/ or masks/; a VOC, COCO, YOLO or labelme export; or
                          another layout of the manual. Several: [A,B]. See it first with
                          lmm-torch inspect FOLDER
  --data.images FOLDER --data.labels FOLDER
                          in place of a root
  --data.val_root FOLDER  the validation set (default: a val/ in or beside the root, else some
                          training images)
  --data.classes N        their number, or a list of their values (default: found from the labels)
  --data.ignore VALUE     a label value that is no class, such as 255 or '#ffffff'
  --data.invert true      for two-class labels drawn in black on white
  --data.instances true   for labels that give each object its own number
  --data.skip_unlabelled true
  --data.validation_images N
                          how many training images to hold out; 0 trains on all
  --data.upright BOOL     whether pictures have a top and a bottom
  --data.patch_size N --data.batch_size N
  --data.memory GB        pictures beyond this are read from disk as needed (default: 4)
  --zoom FACTOR           resize every picture, such as by 0.25; the model remembers it
  --bits N                how many bits of 16-bit files hold data

run:
  --trainer.max_time TIME in seconds, HH:MM:SS or DD:HH:MM:SS; or --trainer.max_steps N
  --model.learning_rate X
  --trainer.default_root_dir FOLDER
                          where the run goes (default: runs/<config name>)
  --ckpt_path last        resume an interrupted run

  --print_config          show every setting, and stop
  --help-all              explain every setting"""
