package meter

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// A Local is what a store with one node has besides its rows.
type Local interface {
	ledger.Journal
	// Setting returns what SwapSetting has stored durably under name, or "".
	Setting(name string) (string, error)
	SwapSetting(name, value string) (previous string, err error)
}

// A Run is the record that lets a node's leases stand while they are idle, and while it is
// stopped. It says whether the node may have spent what the store does not know of.
//
// A process that finds the table of the last one goes on as the same node, with the same
// leases. One that does not is a new node. If the record is still open then, the last was cut
// off, and its spare units are lost.
type Run struct {
	local  Local
	record runRecord
	// open is set while the stored record is this node's, and open. Only then may it spend spare units.
	open atomic.Bool
}

type runRecord struct {
	Version int `json:"v"`
	// Node is 0 in a backup, which no table belongs to.
	Node uint64                 `json:"node"`
	Open bool                   `json:"open"`
	Cut  map[uint64]ledger.Hour `json:"cut,omitempty"`
}

const (
	runSetting = "run"
	runVersion = 1
	// maxCuts bounds the record. Forgetting the oldest frees what it lost.
	maxCuts = 1000
)

// LoadRun reads the record of the last run.
func LoadRun(local Local) (*Run, error) {
	r := &Run{local: local}
	text, err := local.Setting(runSetting)
	if err != nil || text == "" {
		return r, err
	}
	switch err := json.Unmarshal([]byte(text), &r.record); {
	case r.record.Version > runVersion:
		return nil, fmt.Errorf("the record of the last run was written by a newer release (format %d; this one reads %d); upgrade Tollgate", r.record.Version, runVersion)
	case err != nil || r.record.Version < 1:
		return nil, errors.New("the record of the last run is damaged; restore a backup")
	}
	return r, nil
}

func (r *Run) isRestored() bool { return r.record.Version != 0 && r.record.Node == 0 }

// begin makes the record node's. It reports whether that is the last run's node, and if not, whether that was cut off.
func (r *Run) begin(node uint64, now ledger.Hour) (resumed, cut bool) {
	last := r.record
	r.record = runRecord{Version: runVersion, Node: node, Cut: last.Cut}
	if last.Node == node {
		r.local.Resume(node)
		return true, false
	}
	if !last.Open {
		return false, false
	}
	if r.record.Cut == nil {
		r.record.Cut = map[uint64]ledger.Hour{}
	}
	if cuts := r.record.Cut; len(cuts) >= maxCuts {
		delete(cuts, slices.MinFunc(slices.Collect(maps.Keys(cuts)), func(a, b uint64) int { return int(cuts[a] - cuts[b]) }))
	}
	r.record.Cut[last.Node] = now
	return false, true
}

// store writes the record. The caller holds the meter's writeMu.
func (r *Run) store(open bool) error {
	record := r.record
	record.Open = open
	_, err := r.local.SwapSetting(runSetting, record.String())
	r.open.Store(open && err == nil)
	return err
}

func (r runRecord) String() string {
	text, _ := json.Marshal(r) // numbers always encode
	return string(text)
}

// ForBackup returns the settings that a copy of the store must have, for no lease to count
// as lost when it is restored. [Meter.Sync] comes first.
func (r *Run) ForBackup() map[string]string {
	return map[string]string{runSetting: runRecord{Version: runVersion, Cut: r.record.Cut}.String()}
}
