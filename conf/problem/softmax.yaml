loss: softmax
