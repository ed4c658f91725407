"""Code that runs on the device. docs/gpu.md explains the method, and the rules that every function here keeps."""
