loss: logistic
