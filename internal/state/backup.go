package state

import (
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

// A Backup is a copy of the store. Close it when done.
type Backup struct {
	*bolt.Snapshot
	// Unsaved is why the copy lacks what is only in memory, if it does.
	Unsaved error
}

// Backup copies the store. A restore of the copy counts no lease as lost.
func (h *Handle) Backup() (*Backup, error) {
	unsaved := h.flush() // a store that takes no writes is worth copying all the more
	settings := h.counters.run.ForBackup()
	settings[reportsSetting] = noReports
	if h.site.Exists() {
		settings[bolt.BackupSetting] = time.Now().UTC().Format(time.RFC3339Nano)
	}
	snapshot, err := h.db.Snapshot(settings)
	if err != nil {
		return nil, err
	}
	return &Backup{snapshot, unsaved}, nil
}

// StoredSecret returns the secret that is kept in the data directory.
func (h *Handle) StoredSecret() ([]byte, error) { return bolt.Secret(h.hub.dir) }
