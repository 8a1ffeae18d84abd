// The protos' go_package is "peerlot/v1", so their stubs are this module's folder v1.
module peerlot

go 1.19
