"""The gRPC servicers. Every rule is applied here, so no way in can bypass one."""
