//go:build unix

package redistest

import "syscall"

// Pause makes the server hang: connections open, and nothing is answered.
func (s *Server) Pause() { s.check(s.process.Signal(syscall.SIGSTOP)) }

// Resume ends a pause. The server then runs the commands that have piled up.
func (s *Server) Resume() { s.check(s.process.Signal(syscall.SIGCONT)) }
