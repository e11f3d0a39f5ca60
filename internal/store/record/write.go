package record

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// A batch makes this node's copies of some records and the fleet's the same, and may change them.
type batch struct {
	ids []string
	// follower is nil to leave the fleet out.
	follower *follower
	// shared has the fleet's values, if they have been read already.
	shared [][]byte
	// edit, if set, returns what is to replace a record. Both may be nil.
	edit func(i int, current *Record) (*Record, error)
	// origin is set if the vendor has asked for the edit. It then fails unless the fleet takes it.
	origin  string
	imports bool
	// reseals has the records that are under the previous secret sealed with the present one.
	reseals bool
}

// A draft is one record on its way through a batch.
type draft struct {
	// local is this node's copy, current includes the fleet's, and next the edit. Each may be nil.
	local, current, next *Record
	shared               sharedCopy
	reseal               bool
}

var (
	errConflict = errors.New("other nodes keep changing the same licenses; try again")
	// errNotShared is for a batch that has brought only this node up to date.
	errNotShared = errors.New("the fleet's store has not taken this node's records")
)

const maxConflicts = 50

// write returns the edit's change to each record.
func (s *Store) write(ctx context.Context, b batch) ([]Change, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	for conflicts := 0; ; conflicts++ {
		drafts, err := s.prepare(ctx, b)
		var added map[string]string
		if err == nil && b.origin != "" {
			added, err = s.check(ctx, b, drafts)
		}
		if err != nil {
			return nil, err
		}
		var pushErr error
		if b.follower != nil {
			pushErr = push(ctx, b.follower.records, b.follower.Sealer(), drafts, added)
		}
		switch {
		case pushErr == nil:
		case errors.Is(pushErr, ErrKeyInUse):
			return nil, pushErr
		case b.reseals && errors.Is(pushErr, errConflict) && conflicts < maxConflicts:
			b.shared = nil
			continue
		case b.origin == "":
			b.follower.note(b.ids...)
		case !errors.Is(pushErr, errConflict):
			s.noteUnconfirmed(b, drafts)
			return nil, fmt.Errorf("the change may or may not have been made, since Redis has not confirmed it: %w", pushErr)
		case conflicts < maxConflicts:
			continue
		default:
			return nil, fmt.Errorf("%w; %w", pushErr, ErrRefused)
		}
		changes, err := s.commit(ctx, b, drafts)
		if err == nil && pushErr != nil && !errors.Is(pushErr, errConflict) {
			err = fmt.Errorf("%w: %w", errNotShared, pushErr)
		}
		return changes, err
	}
}

func (s *Store) prepare(ctx context.Context, b batch) ([]draft, error) {
	keys := prefixed(recordPrefix, b.ids)
	local, err := s.config.Local.GetAll(ctx, keys)
	if err != nil {
		return nil, err
	}
	if b.follower != nil && b.shared == nil {
		if b.shared, err = b.follower.records.GetAll(ctx, keys); err != nil {
			return nil, fmt.Errorf("%w; %w", err, ErrRefused)
		}
	}
	drafts := make([]draft, len(b.ids))
	for i, id := range b.ids {
		d := &drafts[i]
		if b.follower != nil {
			d.shared = openShared(b.follower.Sealer(), id, b.shared[i])
			b.follower.setUnreadable(id, d.shared.unreadable)
			d.reseal = b.reseals && d.shared.plain != nil && !d.shared.current
			if b.edit == nil && !d.reseal && d.shared.plain != nil && bytes.Equal(d.shared.plain, local[i]) {
				continue // as nearly all are in a full comparison
			}
		}
		if err := d.read(local[i]); err != nil {
			return nil, err
		}
		if b.origin != "" && d.shared.unreadable != nil && (d.shared.foreign || d.local == nil) {
			return nil, fmt.Errorf("%w; %w", unreadableError(d.shared.unreadable), ErrRefused)
		}
		if b.edit != nil {
			if d.next, err = b.edit(i, d.current); err != nil {
				return nil, err
			}
		}
	}
	return drafts, nil
}

func (d *draft) read(local []byte) (err error) {
	if d.local, err = decodeJSON[Record](local); err != nil {
		return err
	}
	shared, err := decodeJSON[Record](d.shared.plain)
	d.current = merge(d.local, shared)
	d.next = d.current
	return err
}

// check refuses records that are out of bounds, and a new key that another license
// has. It returns the new keys as [addedKeys] does. An import's keys are not new.
func (s *Store) check(ctx context.Context, b batch, drafts []draft) (added map[string]string, err error) {
	for _, d := range drafts {
		if d.next != nil && err == nil {
			err = d.next.Check()
		}
	}
	if err = cmp.Or(err, b.follower.checkReadable(drafts)); err != nil || b.imports {
		return nil, err
	}
	if added, err = addedKeys(drafts); err != nil {
		return nil, err
	}
	return added, s.checkKeysFree(ctx, added)
}

// push gives a fleet's collection what it lacks of drafts. It fails with
// errConflict if one has changed there since it was read.
func push(ctx context.Context, to store.Collection, sealer *store.Sealer, drafts []draft, added map[string]string) error {
	var swaps []store.Swap
	owners := map[string]string{}
	for _, d := range drafts {
		if !d.shared.needs(d.next) && !d.reseal {
			continue
		}
		swaps = append(swaps, store.Swap{Key: recordPrefix + d.next.ID, Old: d.shared.value, New: sealShared(sealer, d.next)})
		for _, k := range d.next.Keys {
			if k.SHA256 != "" {
				owners[k.ID] = d.next.ID
			}
		}
	}
	if swaps == nil {
		return nil
	}
	index, err := indexSwaps(ctx, to, sealer, owners, added)
	if err != nil {
		return err
	}
	swaps = append(swaps, index...)
	swapped, err := to.CompareAndSwap(ctx, swaps...)
	if err == nil && !swapped {
		return errConflict
	}
	return err
}

// change returns what the edit has done to the draft at i.
func (b batch) change(i int, d draft) Change {
	return Change{Before: orEmpty(d.current, b.ids[i]), After: orEmpty(d.next, b.ids[i]), Imported: b.imports}
}

// commit stores drafts on this node, and reports them.
func (s *Store) commit(ctx context.Context, b batch, drafts []draft) ([]Change, error) {
	var stored, relayed []Change
	confirmed := map[string][]Change{} // by origin
	edits := make([]Change, len(drafts))
	for i, d := range drafts {
		id := b.ids[i]
		edits[i] = b.change(i, d)
		if d.next != d.local && !bytes.Equal(d.next.encode(), d.local.encode()) {
			stored = append(stored, Change{Before: orEmpty(d.local, id), After: d.next})
		}
		reported := d.local
		if u, found := s.takeConfirmed(id, d.current); found {
			confirmed[u.origin] = append(confirmed[u.origin], u.Change)
			reported = merge(reported, u.After)
		}
		if d.current != d.local && !b.follower.copying.Load() {
			relayed = append(relayed, Change{Before: orEmpty(reported, id), After: d.current})
		}
	}
	err := s.saveLocal(ctx, stored)
	if err != nil && b.follower == nil {
		return nil, fmt.Errorf("%w; %w", err, ErrRefused)
	}
	if err != nil {
		b.follower.fallBehind()
		err = fmt.Errorf("the change is in effect, but only Redis has it until this node's store can be written again: %w", err)
	} else if relayed != nil {
		s.config.OnChange(relayed, "")
	}
	for origin, changes := range confirmed {
		s.config.OnChange(changes, origin)
	}
	if b.edit != nil {
		s.config.OnChange(edits, b.origin)
	}
	return edits, err
}

// IDs returns the license id of each record.
func IDs(records []*Record) []string {
	ids := make([]string, len(records))
	for i, r := range records {
		ids[i] = r.ID
	}
	return ids
}
