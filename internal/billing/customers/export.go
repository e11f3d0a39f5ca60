package customers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// ExportFormat is the version of an export.
const ExportFormat = 1

// An ExportLine is one line of an export, which is a stored format. The first
// has only Format, the last only Lines, and each other a Record or a Revocation.
type ExportLine struct {
	Format     int               `json:"tollgate_licenses,omitempty"`
	Record     *record.Record    `json:"record,omitempty"`
	Activity   *record.Activity  `json:"activity,omitempty"`
	Revocation *revocation.Entry `json:"revocation,omitempty"`
	// Lines counts those between the first and the last, so that a file that is cut short shows.
	Lines *int `json:"lines,omitempty"`
}

// Export emits all that decides who is served: the revocations first, so that an
// import that breaks off serves nobody whom the whole would not.
func (s Service) Export(ctx context.Context, emit func(ExportLine) error) error {
	if status := s.Handle.Records.Status(); status != nil && (!status.Copied || status.Unreadable > 0) {
		return errors.New("this node has not read all of the fleet's records, so an export might lack some; see its status")
	}
	s.flush(ctx)
	lines, err := 0, emit(ExportLine{Format: ExportFormat})
	entries := slices.DeleteFunc(s.Handle.Revoked.All(), func(e revocation.Entry) bool { return !revocation.IsVerdict(e.ID) })
	slices.SortFunc(entries, func(a, b revocation.Entry) int { return cmp.Compare(a.ID, b.ID) })
	for i := 0; i < len(entries) && err == nil; i++ {
		lines, err = lines+1, emit(ExportLine{Revocation: &entries[i]})
	}
	if err != nil {
		return err
	}
	err = s.Handle.Records.Batches(ctx, func(records []*record.Record) error {
		activities, _ := s.Handle.Records.Activities(ctx, record.IDs(records)) // an outage must not keep the list from being saved
		for i, r := range records {
			line := ExportLine{Record: r}
			if a := &activities[i]; a.LastUsed != nil || a.Denial != nil {
				line.Activity = a
			}
			if err := emit(line); err != nil {
				return err
			}
		}
		lines += len(records)
		return nil
	})
	if err != nil {
		return err
	}
	return emit(ExportLine{Lines: &lines})
}

// Check reports what is wrong with a line between the first and the last.
func (l *ExportLine) Check() error {
	switch e := l.Revocation; {
	case (l.Record == nil) == (e == nil) || l.Format != 0 || l.Lines != nil:
		return invalid("want a record or a revocation")
	case e == nil:
		return l.Record.Check()
	case !revocation.IsVerdict(e.ID) || e.At.Before(time.Unix(0, 0)) || len(e.Origin) > record.MaxText:
		return invalid("the revocation's id, time or origin is not as an export has them")
	}
	return nil
}

// Lines is some of those between an export's first and last.
type Lines struct {
	Lines []ExportLine `json:"lines"`
}

// Imported counts what an import has read.
type Imported struct {
	Records int `json:"records"`
	// Changed is how many of those had something that the gateway lacked.
	Changed     int `json:"changed"`
	Revocations int `json:"revocations"`
	// Warnings say what is left undone.
	Warnings []string `json:"warnings,omitempty"`
}

// Import merges lines into what the gateway has. It undoes no later change, and is safe to repeat.
func (s Service) Import(ctx context.Context, in Lines) (Imported, error) {
	if len(in.Lines) > MaxBatch {
		return Imported{}, invalid("lines: one call takes at most %d", MaxBatch)
	}
	var entries []revocation.Entry
	var records []*record.Record
	var activities []*record.Activity
	seen := map[string]bool{}
	for i, line := range in.Lines {
		switch err := line.Check(); {
		case err != nil:
			return Imported{}, &ItemError{i, err}
		case line.Revocation != nil:
			entries = append(entries, *line.Revocation)
		case seen[line.Record.ID]:
			return Imported{}, &ItemError{i, invalid("an earlier line has the same license")}
		default:
			seen[line.Record.ID] = true
			records, activities = append(records, line.Record), append(activities, line.Activity)
		}
	}
	done := Imported{Records: len(records), Revocations: len(entries)}
	if err := s.Handle.ImportRevocations(ctx, entries); err != nil || records == nil {
		return done, err
	}
	changes, err := s.Handle.Records.Import(ctx, s.Origin+", import", records)
	if err != nil {
		return done, err
	}
	for _, c := range changes {
		if c.Any() {
			done.Changed++
		}
		if c.Before.CycleDay == c.After.CycleDay || len(done.Warnings) > 0 { // a store that fails would make each one wait
			continue
		}
		if warnings := s.MoveCycle(ctx, c.After); warnings != nil {
			done.Warnings = []string{"from the license " + c.After.ID + " on, cycle days may not have moved yet; " + warnings[0]}
		}
	}
	return done, s.Handle.Records.AddActivity(ctx, record.IDs(records), activities)
}
