"""The self-check: is the tape the model, and is the cache the tape?"""
