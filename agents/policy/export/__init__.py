"""One network out of an output policy: by distillation, as an ONNX file, or in an SB3 model."""
