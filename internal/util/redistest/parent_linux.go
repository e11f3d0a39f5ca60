package redistest

import "syscall"

// endWithParent leaves no server behind when a test binary is killed.
func endWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
