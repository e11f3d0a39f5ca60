package installation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

const (
	// saveEvery bounds the time that a crash forgets. That matters only while the
	// clock is behind, and so the time is then saved more often.
	saveEvery, saveEveryBehind = time.Minute, 5 * time.Second
	// shareEvery is how often a node compares its history with Redis, when it has no news.
	shareEvery = 10 * time.Second
)

// A saver is the part of an [Installation] that requests never wait for.
type saver struct {
	mu      sync.Mutex
	node    nodeState
	history history
	// stored is the history in the embedded store.
	stored []byte
	// unsaved and unshared are set while history may have more than those stores.
	unsaved, unshared bool
	savedAt, sharedAt time.Duration
	sealer            *store.Sealer
	shareErr          error
}

func (in *Installation) load(ctx context.Context) error {
	values, err := in.config.Local.GetAll(ctx, []string{nodeKey, historyKey})
	if err != nil {
		return err
	}
	if err := errors.Join(decode(values[0], &in.node), decode(values[1], &in.history)); err != nil {
		return err
	}
	in.stored, in.unsaved, in.unshared = values[1], true, true
	r := in.config.Clock()
	if values[0] == nil {
		in.node.ID = randomID(4)
		in.time.start(r, nil)
		return nil
	}
	in.time.start(r, &in.node)
	if backup := in.config.Backup; !backup.IsZero() && backup.UnixMicro() != in.node.Backup {
		in.node.Backup = backup.UnixMicro()
		restore := Restore{toSecond(backup), toSecond(time.UnixMicro(in.time.now(r)))}
		in.history.merge(Evidence{Restores: []Restore{restore}, RestoreCount: in.history.RestoreCount + 1})
	}
	return nil
}

// Exists reports whether the installation has been made, by this process or an earlier one.
func (in *Installation) Exists() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.history.ID != ""
}

// Tick looks at the clock, and stores what is due. Call it once a second. After an
// error nothing is lost, and a later call tries again.
func (in *Installation) Tick(ctx context.Context) error { return in.tick(ctx, false) }

// Save is [Installation.Tick] with everything due.
func (in *Installation) Save(ctx context.Context) error { return in.tick(ctx, true) }

func (in *Installation) tick(ctx context.Context, all bool) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	r := in.gather()
	if !in.InUse() {
		return nil
	}
	in.prepare()
	every := saveEvery
	if in.Behind() > 0 {
		every = saveEveryBehind
	}
	var err error
	if all || in.unsaved || r.Elapsed-in.savedAt >= every {
		err = in.saveLocal(ctx, r) // before Redis is asked, which may take long
	}
	shared := in.shared()
	if shared == nil {
		in.unshared, in.shareErr = true, nil
	} else if all || in.unshared || r.Elapsed-in.sharedAt >= shareEvery {
		in.shareErr = in.share(ctx, shared, r, noChange)
		if in.shareErr == nil && in.unshared { // it has found this node behind the fleet
			in.shareErr = in.share(ctx, shared, r, noChange)
		}
		if in.unsaved && err == nil {
			err = in.saveLocal(ctx, r)
		}
	}
	return errors.Join(err, in.shareErr)
}

func (in *Installation) shared() store.Collection {
	if in.config.Shared == nil {
		return nil
	}
	return in.config.Shared()
}

func (in *Installation) changed() { in.unsaved, in.unshared = true, true }

// gather moves the clock's steps and the requests' notes into the history.
func (in *Installation) gather() Reading {
	r, steps := in.time.check(in.config.Clock, &in.node)
	for _, s := range steps {
		in.addStep(s)
	}
	notes := Evidence{Licenses: in.takeNotes(), LicensesOmitted: in.overflow.Load()}
	if notes.Licenses != nil || notes.LicensesOmitted && !in.history.LicensesOmitted {
		in.history.merge(notes)
		in.changed()
	}
	return r
}

func (in *Installation) addStep(s Step) {
	in.node.Steps++
	s.Node, s.Number = in.node.ID, in.node.Steps
	in.history.addStep(s)
	in.changed()
	if in.config.OnStep != nil && (in.InUse() || in.history.ID != "") {
		in.config.OnStep(s)
	}
}

// prepare makes the installation if there is none, and follows a change of the secret.
func (in *Installation) prepare() {
	sealer := in.config.Sealer()
	if h := &in.history; h.ID == "" {
		h.ID, h.InstalledAt = randomID(16), toSecond(time.UnixMicro(in.node.Time))
		h.StoreMadeAt = toSecond(in.config.StoreMade)
		h.addKey(sealer)
	}
	if sealer != in.sealer {
		in.sealer = sealer
		in.history.openKey(sealer)
		in.changed()
	}
}

func (in *Installation) saveLocal(ctx context.Context, r Reading) error {
	keys, next := []string{nodeKey}, [][]byte{encode(in.node)}
	encoded := in.stored
	if in.unsaved {
		encoded = encode(in.history)
	}
	if !bytes.Equal(encoded, in.stored) {
		keys, next = append(keys, historyKey), append(next, encoded)
	}
	if err := store.Update(ctx, in.config.Local, func(values [][]byte) error { copy(values, next); return nil }, keys...); err != nil {
		return fmt.Errorf("storing the installation's record: %w", err)
	}
	in.stored, in.unsaved, in.savedAt = encoded, false, r.Elapsed
	return nil
}

func noChange(*history) error { return nil }

// share merges this node's history with the fleet's, and makes change to the result in the same step.
// A copy in Redis that is damaged is replaced, like one that is lost.
func (in *Installation) share(ctx context.Context, shared store.Collection, r Reading, change func(*history) error) error {
	var merged history
	var latest fleetTime
	err := store.Update(ctx, shared, func(values [][]byte) error {
		var theirs history
		latest = fleetTime{}
		historyErr := decode(values[0], &theirs)
		if err := errors.Join(historyErr, decode(values[1], &latest)); errors.Is(err, ErrNewer) {
			return err
		}
		if historyErr != nil {
			theirs = history{}
		}
		merged = in.history.merged(theirs)
		merged.openKey(in.sealer)
		if err := change(&merged); err != nil {
			return err
		}
		values[0] = encode(merged)
		if max(in.node.Time-latest.Time, latest.Time-in.node.Time) > slack {
			values[1] = encode(fleetTime{in.node.Time})
		}
		return nil
	}, historyKey, fleetTimeKey)
	if err != nil {
		return fmt.Errorf("sharing the installation's record through Redis: %w", err)
	}
	in.history, in.unshared, in.sharedAt = merged, false, r.Elapsed
	in.unsaved = in.unsaved || !in.node.Joined || !bytes.Equal(encode(merged), in.stored)
	if !in.node.Joined && latest.Time-in.node.Time > slack {
		in.addStep(Step{Kind: BehindFleet, From: toSecond(time.UnixMicro(latest.Time)), To: toSecond(time.UnixMicro(in.node.Time))})
	}
	in.node.Joined = true
	return nil
}

// A UsageReader returns the units that a license has used, by date.
type UsageReader func(ctx context.Context, licenseID string) (map[string]int64, error)

// CopyUsage adds the ledger's figures to the history, where they outlast the ledger.
func (in *Installation) CopyUsage(ctx context.Context, read UsageReader) error {
	in.mu.Lock()
	in.gather()
	licenses := in.history.Licenses
	in.mu.Unlock()
	var found Evidence
	var failed error
	for _, l := range licenses {
		used, err := read(ctx, l.ID)
		if err != nil {
			failed = fmt.Errorf("reading the usage of license %s: %w", l.ID, err)
			break
		}
		var days []Day
		for date, units := range used {
			days = append(days, Day{Date: date, Used: units})
		}
		found.Licenses = append(found.Licenses, mergeLicense(l, License{Days: days}))
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.history.merge(found)
	in.changed()
	return failed
}
