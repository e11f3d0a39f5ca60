package customers

import (
	"context"
	"fmt"

	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// A Bill adds each license's plan, email address and name to the lines of a usage
// report. It holds one batch of lines at a time.
type Bill struct {
	records *record.Store
	terms   *termsMemo
	emit    func(*usage.Line) error
	lines   []usage.Line
	// unread is the first failure to read a record.
	unread error
}

// NewBill returns a bill that gives its lines to emit, in their order.
func (s Service) NewBill(ctx context.Context, emit func(*usage.Line) error) *Bill {
	s.flush(ctx)
	return &Bill{records: s.Handle.Records, terms: s.newTermsMemo(), emit: emit}
}

// Add takes the next line.
func (b *Bill) Add(ctx context.Context, line usage.Line) error {
	b.lines = append(b.lines, line)
	if len(b.lines) < MaxBatch {
		return nil
	}
	return b.Flush(ctx)
}

// Flush emits the lines that are still held.
func (b *Bill) Flush(ctx context.Context) error {
	lines := b.lines
	b.lines = b.lines[:0]
	var ids []string
	for i := range lines {
		if i == 0 || lines[i].License != lines[i-1].License { // a license's lines come together
			ids = append(ids, lines[i].License)
		}
	}
	records, at := b.read(ctx, ids), -1
	var plan string
	for i := range lines {
		line := &lines[i]
		if at < 0 || line.License != ids[at] {
			at++
			plan = b.planOf(records[at])
		}
		if r := records[at]; r != nil {
			line.Plan, line.Email, line.Name = plan, r.Email, r.Name
		}
		if err := b.emit(line); err != nil {
			return err
		}
	}
	return nil
}

// read gives nil for a record that cannot be read, which must not keep the vendor from billing.
func (b *Bill) read(ctx context.Context, ids []string) []*record.Record {
	records, err := b.records.GetAll(ctx, ids)
	if err == nil {
		return records
	}
	if b.unread == nil {
		b.unread = err
	}
	records = make([]*record.Record, len(ids))
	for i := range ids {
		if one, err := b.records.GetAll(ctx, ids[i:i+1]); err == nil {
			records[i] = one[0]
		}
	}
	return records
}

func (b *Bill) planOf(r *record.Record) string {
	if r == nil {
		return ""
	}
	return b.terms.of(new(r.Summary())).plan
}

// Warnings says why some lines may lack what a record has.
func (b *Bill) Warnings() (warnings []string) {
	if b.unread != nil {
		warnings = append(warnings, fmt.Sprintf("some lines have no plan, email or name, since their records cannot be read: %v", b.unread))
	}
	if status := b.records.Status(); status != nil && (!status.Copied || status.Unreadable > 0) {
		warnings = append(warnings, "some lines may have no plan, email or name, since this node lacks some of the fleet's records; see its status")
	}
	return warnings
}
