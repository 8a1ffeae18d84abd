package main

// This needs protoc, protoc-gen-go and protoc-gen-go-grpc. It has a file of its own, since main.go
// cannot be loaded until the stubs exist.

//go:generate sh -c "protoc -I ../../../proto --go_out=module=peerlot:. --go-grpc_out=module=peerlot:. ../../../proto/peerlot/v1/*.proto"
