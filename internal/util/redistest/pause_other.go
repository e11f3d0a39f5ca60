//go:build !unix

package redistest

// Pause skips the test, since only Unix can suspend a process with a signal.
func (s *Server) Pause() { s.t.Skip("pausing Redis needs a Unix system") }

// Resume has no pause to end.
func (s *Server) Resume() {}
