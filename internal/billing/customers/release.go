package customers

import (
	"context"
	"fmt"
)

// A Selection is some licenses, or all.
type Selection struct {
	// LicenseIDs are each as in a [Ref].
	LicenseIDs []string `json:"license_ids,omitempty"`
	All        bool     `json:"all,omitempty"`
}

// ReleasedUnits is what a license has been given back on one meter.
type ReleasedUnits struct {
	LicenseID string `json:"license_id"`
	Meter     string `json:"meter"`
	Units     int64  `json:"units"`
}

// A Release is the result of [Service.Release].
type Release struct {
	Released []ReleasedUnits `json:"released"`
	// Error is set if the store has failed midway. What is listed has been given back all the same.
	Error string `json:"error,omitempty"`
}

// Release gives back the units that dead nodes or a power cut have left held. If one
// of the ids is refused, it changes nothing.
func (s Service) Release(ctx context.Context, in Selection) (Release, error) {
	ids, err := s.selected(ctx, in)
	if err != nil {
		return Release{}, err
	}
	out := Release{Released: []ReleasedUnits{}}
	for _, id := range ids {
		rows, err := s.Handle.ReleaseUnits(ctx, id, s.Origin)
		for _, row := range rows {
			out.Released = append(out.Released, ReleasedUnits{row.Key.License, row.Key.Meter, row.Units})
		}
		if err == nil {
			continue
		}
		err = fmt.Errorf("some units may still be held, since usage cannot be read or stored: %w", err)
		if len(out.Released) == 0 {
			return Release{}, err
		}
		out.Error = err.Error()
		break
	}
	return out, nil
}

// selected returns whole ids, or "" alone for all licenses.
func (s Service) selected(ctx context.Context, in Selection) (ids []string, err error) {
	switch {
	case in.All == (len(in.LicenseIDs) > 0):
		return nil, invalid("give either license_ids or all")
	case in.All:
		return []string{""}, nil
	case len(in.LicenseIDs) > MaxBatch:
		return nil, invalid("give at most %d licenses at a time, or all", MaxBatch)
	}
	for i, id := range in.LicenseIDs {
		r, err := s.find(ctx, Ref{id}, false)
		if err != nil && len(in.LicenseIDs) > 1 {
			err = fmt.Errorf("id %d: %w; nothing was changed", i+1, err)
		}
		if err != nil {
			return nil, err
		}
		ids = append(ids, r.ID)
	}
	return ids, nil
}
