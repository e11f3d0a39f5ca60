package site

import "time"

// Status describes a site license for an operator. It holds no key.
type Status struct {
	File string `json:"file"`
	// State is "active", "expiring", "grace", "unchecked", or the code of the denial that every request gets.
	State   string `json:"state"`
	Message string `json:"message,omitempty"`
	// LicenseID and Expires are set if the key is genuine.
	LicenseID string    `json:"license_id,omitempty"`
	Expires   time.Time `json:"expires_at,omitzero"`
	GraceEnds time.Time `json:"grace_ends_at,omitzero"`
	// FileError says why the file's content is not the license in effect.
	FileError string `json:"file_error,omitempty"`
}

// Status reports the latest check, and calls no server.
func (f *File) Status() *Status {
	s := &Status{File: f.config.Path, State: "unchecked"}
	if err := f.Problem(); err != nil {
		s.FileError = err.Error()
	}
	t := f.checked.Load()
	switch {
	case t == nil:
		return s
	case t.Denial != nil:
		s.State, s.Message = string(t.Denial.Code), t.Denial.Error()
	case t.Notice.Due():
		s.State, s.GraceEnds = t.Notice.Kind(), t.Notice.GraceEnds.UTC()
	default:
		s.State = "active"
	}
	if t.License != nil {
		s.LicenseID, s.Expires = t.License.ID, t.License.ExpiresAt.UTC()
	}
	return s
}
