package record

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

func unreadableError(cause error) error {
	if errors.Is(cause, store.ErrOtherSecret) {
		return fmt.Errorf("a license's record in Redis cannot be read: %w; give this node the fleet's `secret`, or if that has changed, the old one as `previous_secret`", cause)
	}
	return fmt.Errorf("a license's record in Redis cannot be read: %w", cause)
}

func (f *follower) setUnreadable(id string, cause error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if cause == nil {
		delete(f.unreadable, id)
		return
	}
	if len(f.unreadable) == 0 {
		f.store.config.Log().Error("LICENSE RECORDS CANNOT BE READ: this node serves the copies that it has, and answers 503 for a license that it lacks",
			zap.String("license_id", id[:min(len(id), MaxName)]), zap.Error(unreadableError(cause)))
	}
	if len(f.unreadable) < maxNoted {
		f.unreadable[id] = cause
	}
}

// inDoubt reports whether the fleet may have a record that this node lacks.
func (f *follower) inDoubt() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.behind.Load() || len(f.unreadable) > 0
}

// complete returns local, which may be nil, with what the fleet has to add.
func (f *follower) complete(ctx context.Context, id string, local *Record, latest bool) (*Record, error) {
	known := local != nil && local.Managed()
	if !latest && !f.behind.Load() && (known || !f.inDoubt()) {
		return local, nil
	}
	// The result is kept for all requests, so this one's end must not cut it short.
	value, err := f.records.Get(context.WithoutCancel(ctx), recordPrefix+id)
	shared := openShared(f.Sealer(), id, value)
	switch {
	case shared.unreadable != nil:
		err = unreadableError(shared.unreadable)
	case err == nil:
		r, err := decodeJSON[Record](shared.plain)
		return merge(local, r), err
	case !f.copying.Load():
		f.mu.Lock()
		if f.unreadable[id] == nil {
			err = nil
		}
		f.mu.Unlock()
	}
	if known || f.AllowOnError() {
		return local, nil
	}
	return local, err
}

// maxGuesses bounds how often in a second unknown keys make a node that is up to date ask the fleet.
const maxGuesses = 100

// licenseOf returns the id that the fleet's index has for a key, or nil.
func (f *follower) licenseOf(ctx context.Context, keyID string, sure bool) ([]byte, error) {
	if f.Err() == nil && !f.inDoubt() && (!sure || !f.mayGuess()) {
		return nil, nil
	}
	return f.records.Get(ctx, keyPrefix+keyID)
}

func (f *follower) mayGuess() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if now := time.Now().Unix(); now != f.guessSecond {
		f.guessSecond, f.guesses = now, 0
	}
	f.guesses++
	return f.guesses <= maxGuesses
}

// Status is how a node's records stand to its fleet's.
type Status struct {
	// InSync is unset while the node compares all of them.
	InSync bool `json:"in_sync"`
	// Copied is unset until a new node has read all of them once.
	Copied bool `json:"copied"`
	// Unreadable counts the fleet's records that this node cannot open.
	Unreadable int `json:"unreadable"`
	// Error is why some or all cannot be read.
	Error string `json:"error,omitempty"`
}

// Status returns nil for a gateway that stands alone.
func (s *Store) Status() *Status {
	f := s.follower.Load()
	if f == nil {
		return nil
	}
	var err error
	if barred := f.barred.Load(); barred != nil {
		err = *barred
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, cause := range f.unreadable {
		err = unreadableError(cause)
		break
	}
	status := &Status{InSync: !f.behind.Load(), Copied: !f.copying.Load(), Unreadable: len(f.unreadable)}
	if err != nil {
		status.Error = err.Error()
	}
	return status
}

// Follows reports whether this node would learn of a change that another makes.
func (s *Store) Follows() bool {
	f := s.follower.Load()
	return f == nil || f.barred.Load() == nil
}
