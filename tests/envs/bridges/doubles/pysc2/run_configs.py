import os


def get():
    return os.listdir(os.environ["SC2PATH"])
