package bolt

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"go.etcd.io/bbolt"
	"golang.org/x/sync/errgroup"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
)

// maxDamaged is how many damaged entries a store may open with.
const maxDamaged = 1000

// An entryID names an entry of any table.
type entryID struct {
	table tableName
	key   string
}

// A damageSet has the entries whose values are damaged and whose keys are not.
// Each of those harms one license, so the store opens.
type damageSet map[entryID]bool

// usage returns the rows that are damaged or have a damaged past, in order.
func (d damageSet) usage() []string {
	rows := map[string]bool{}
	for id := range d {
		switch id.table {
		case rowsTable:
			rows[id.key] = true
		case pastTable:
			rows[id.key[:max(len(id.key)-pastSuffixSize-1, 0)]] = true
		default:
		}
	}
	return slices.Sorted(maps.Keys(rows))
}

// A checkResult describes a store that can be opened.
type checkResult struct {
	version int
	damaged damageSet
}

// Check reads the whole store at path without writing to it. Unlike [Open], it
// also fails for damage to the usage of a single license.
func Check(path string) error {
	_, err := inspect(path, checkWhole)
	return err
}

// A checker verifies a store, given its file and a transaction on that.
type checker func(file io.ReaderAt, size int64, tx *bbolt.Tx) (checkResult, error)

func inspect(path string, check checker) (result checkResult, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return result, err
	}
	if info.Size() == 0 { // bbolt would start afresh
		return result, wrapError(path, errors.New("the file is empty"))
	}
	db, file, err := openBolt(path, true)
	if err != nil {
		return result, wrapError(path, err)
	}
	defer db.Close()
	if info, err = file.Stat(); err != nil { // its last user may have added to it
		return result, err
	}
	err = recoverFaults(func() error {
		return db.View(func(tx *bbolt.Tx) error {
			result, err = check(file, info.Size(), tx)
			return err
		})
	})
	return result, wrapError(path, err)
}

// checkUsable passes a store that cannot grant what the intact one would deny.
func checkUsable(file io.ReaderAt, size int64, tx *bbolt.Tx) (result checkResult, err error) {
	if err := checkPages(file, size); err != nil {
		return result, err
	}
	if result.version, err = readVersion(tx); err != nil {
		return result, err
	}
	result.damaged = damageSet{}
	if result.version == 1 {
		err = checkFormat1(tx)
	} else {
		collections := checkCollections(tx)
		defer func() { err = cmp.Or(collections.Wait(), err) }()
		err = checkTables(tx, baseTables, result.damaged)
	}
	if err == nil {
		result.addUnreadableRows(tx)
	}
	return result, err
}

// checkCollections runs beside the other checks, since the customers can be most
// of the file. A transaction that only reads has no state but atomic counters.
func checkCollections(tx *bbolt.Tx) *errgroup.Group {
	var group errgroup.Group
	if hasCollections(tx) {
		group.Go(func() error {
			return recoverFaults(func() error { return checkTables(tx, []tableName{collectionsTable}, nil) })
		})
	}
	return &group
}

func checkTables(tx *bbolt.Tx, names []tableName, damaged damageSet) error {
	for _, name := range names {
		t, err := openTable(tx, name, nil)
		if err == nil {
			err = t.check(damaged)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// addUnreadableRows goes by each row's own checksum, which alone shows damage
// from before an upgrade.
func (r checkResult) addUnreadableRows(tx *bbolt.Tx) {
	c := tx.Bucket([]byte(rowsTable)).Cursor()
	for key, row := c.First(); key != nil && len(r.damaged) <= maxDamaged; key, row = c.Next() {
		if r.version > 1 {
			row = row[:max(len(row)-checksumSize, 0)]
		}
		if _, err := ledger.Decode(row); err != nil {
			r.damaged[entryID{rowsTable, string(key)}] = true
		}
	}
}

// checkWhole passes a store that has all of its usage too. A damaged cache
// entry does not fail it, since that is only a miss.
func checkWhole(file io.ReaderAt, size int64, tx *bbolt.Tx) (checkResult, error) {
	result, err := checkUsable(file, size, tx)
	if err != nil {
		return result, err
	}
	if rows := result.damaged.usage(); len(rows) > 0 {
		return result, fmt.Errorf("the usage of %s cannot be read", someOf(rows))
	}
	return result, nil
}

func someOf(rows []string) string {
	const most = 5
	var quoted []string
	for _, row := range rows[:min(len(rows), most)] {
		quoted = append(quoted, strconv.Quote(row))
	}
	if len(rows) > most {
		quoted = append(quoted, fmt.Sprintf("%d more", len(rows)-most))
	}
	return strings.Join(quoted, ", ")
}

func readVersion(tx *bbolt.Tx) (int, error) {
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return 0, errors.New("it is not a Tollgate store")
	}
	version, err := strconv.Atoi(string(meta.Get(versionKey)))
	switch {
	case err != nil || version < 1:
		return 0, errors.New("its format version cannot be read")
	case version > formatVersion:
		return 0, fmt.Errorf("%w (format %d; this release reads up to %d)", ErrNewer, version, formatVersion)
	}
	return version, nil
}

// check compares the table with its sums, and adds to damaged the entries that
// the store can open with.
func (t *table) check(damaged damageSet) error {
	// Without one of the others, a revoked or spent license could pass.
	expendable := t.name == rowsTable || t.name == pastTable || t.name == cacheTable
	var got sums
	intact := true
	c := t.bucket.Cursor()
	for key, stored := c.First(); key != nil; key, stored = c.Next() {
		got.keys += uint64(t.keyChecksum(key))
		got.entries += uint64(storedChecksum(stored))
		value := t.verify(key, stored)
		switch {
		case value == nil && expendable && len(damaged) < maxDamaged:
			damaged[entryID{t.name, string(key)}] = true
			intact = false
		case value == nil, t.name == journalTable && ledger.Page(value).Check() != nil:
			return t.errDamaged()
		}
	}
	if got.keys != t.sums.keys {
		return fmt.Errorf("some of its %s are missing or misnamed", t.name)
	}
	if intact && got.entries != t.sums.entries {
		return fmt.Errorf("some of its %s are not as they were last written", t.name)
	}
	return nil
}
