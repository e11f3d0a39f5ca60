package audit

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"
)

// A Filter matches entries from Since up to and including Until. A zero field matches all.
type Filter struct {
	Since time.Time `json:"since,omitzero"`
	Until time.Time `json:"until,omitzero"`
	Kinds []string  `json:"kinds,omitempty"`
}

func (f Filter) matches(e Entry) bool {
	return !e.Time.Before(f.Since) && (f.Until.IsZero() || !e.Time.After(f.Until)) &&
		(len(f.Kinds) == 0 || slices.Contains(f.Kinds, e.Kind))
}

// Broken is the error that names the first entry that cannot be trusted.
type Broken struct {
	Seq     uint64
	Removed bool
}

func (b *Broken) Error() string {
	if b.Removed {
		return fmt.Sprintf("entry %d of the audit log was removed", b.Seq)
	}
	return fmt.Sprintf("entry %d of the audit log was altered", b.Seq)
}

// Read checks the whole chain, and visits the entries that f matches, oldest
// first, up to the first fault, which is a [*Broken]. It works beside a writer.
func Read(path string, f Filter, visit func(Entry) error) error {
	head, err := readHead(path) // first, so that it cannot be ahead of what is read
	if err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	lines := bufio.NewReaderSize(file, maxLine)
	for last := (Entry{}); ; {
		seq := last.Seq + 1
		line, err := lines.ReadSlice('\n')
		switch {
		case errors.Is(err, io.EOF) && seq <= head.Seq:
			return &Broken{Seq: seq, Removed: len(line) == 0}
		case errors.Is(err, io.EOF): // a line with no end is torn, or is being written
			return nil
		case errors.Is(err, bufio.ErrBufferFull):
			return &Broken{Seq: seq}
		case err != nil:
			return err
		}
		e, err := decode(line)
		switch {
		case errors.Is(err, ErrNewer):
			return fmt.Errorf("entry %d: %w", seq, err)
		case err != nil, e.Seq != seq, seq == head.Seq && e.Hash != head.Hash:
			return &Broken{Seq: seq, Removed: e.Seq > seq}
		case e.Prev != last.Hash: // the one before was given a new hash
			return &Broken{Seq: max(last.Seq, 1)}
		}
		last = e
		if f.matches(e) {
			if err := visit(e); err != nil {
				return err
			}
		}
	}
}
