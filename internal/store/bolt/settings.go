package bolt

import (
	"crypto/rand"
	"encoding/binary"
	"time"
)

const idSetting = "id"

// SwapSetting stores value under name, and returns what was there before, or "".
func (db *DB) SwapSetting(name, value string) (previous string, err error) {
	if previous, err = db.Setting(name); err != nil || previous == value {
		return previous, err
	}
	return previous, db.update(settingsTable, func(t *table) error { return t.put([]byte(name), []byte(value)) })
}

// Setting returns what [DB.SwapSetting] has stored under name, or "".
func (db *DB) Setting(name string) (string, error) {
	value, err := db.get(settingsTable, []byte(name))
	return string(value), err
}

// GenerationSetting names the setting that has the generation of a Redis database.
func GenerationSetting(database string) string { return "generation of " + database }

// BackupSetting names the setting that says when a backup was taken, as [time.RFC3339Nano].
// Only a backup is given it, so a store that has it was restored.
const BackupSetting = "backup taken"

// BackupTime returns the time in [BackupSetting], or the zero time.
func (db *DB) BackupTime() (time.Time, error) {
	text, err := db.Setting(BackupSetting)
	if err != nil || text == "" {
		return time.Time{}, err
	}
	return time.Parse(time.RFC3339Nano, text)
}

// ID tells this store, and its backups, from all others.
func (db *DB) ID() (id uint64, err error) {
	err = db.update(settingsTable, func(t *table) error {
		value, err := t.get([]byte(idSetting))
		if err != nil {
			return err
		}
		if len(value) != 8 {
			value = make([]byte, 8)
			_, _ = rand.Read(value) // never fails
		}
		id = binary.BigEndian.Uint64(value)
		return t.put([]byte(idSetting), value)
	})
	return id, err
}
