// Package audit is an append-only log of JSON lines, each of which holds the
// hash of the one before. Write with [Open] and [Log.Append], and check with [Read].
package audit

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

const (
	formatVersion = 1
	// maxText bounds each text of an entry, so that a line, with every byte
	// escaped, stays under maxLine.
	maxText = 1024
	maxLine = 64 << 10
	// headSuffix names the file that remembers how far the log has come. Without
	// it, entries could go missing from the end unnoticed.
	headSuffix = ".head"
	hashField  = `,"hash":"`
)

// ErrNewer is matched when a later release has written to the log.
var ErrNewer = errors.New("the audit log was written by a newer release; upgrade Tollgate")

// An Entry is one event. [Log.Append] sets Seq, Prev and Hash, and Time if it is zero.
type Entry struct {
	Seq     uint64     `json:"seq"`
	Time    time.Time  `json:"time"`
	Kind    string     `json:"kind"`
	Sponsor string     `json:"sponsor,omitempty"`
	License string     `json:"license_id,omitempty"`
	Key     string     `json:"key,omitempty"`
	Model   string     `json:"model,omitempty"`
	Origin  string     `json:"origin,omitempty"`
	Detail  string     `json:"detail,omitempty"`
	Cost    usd.Amount `json:"cost_usd,omitempty"`
	// Charge is what a call took from the license's budgets, where that is not Cost.
	Charge usd.Amount `json:"charge_usd,omitempty"`
	Counts Counts     `json:"counts,omitzero"`
	// Month is the one in which a call began, in [MonthLayout].
	Month string `json:"month,omitempty"`
	Prev  string `json:"prev,omitempty"`
	Hash  string `json:"hash,omitempty"`
}

// MonthLayout is the form of [Entry.Month].
const MonthLayout = "2006-01"

// Counts are what a provider has reported of a call. Each token is in one of them.
type Counts struct {
	Input      int64 `json:"input_tokens"`
	CacheRead  int64 `json:"cache_read_tokens"`
	CacheWrite int64 `json:"cache_write_tokens"`
	Output     int64 `json:"output_tokens"`
	ToolCalls  int64 `json:"tool_calls"`
}

type stored struct {
	Version int `json:"v"`
	Entry
}

// A link is a place in the chain.
type link struct {
	Version int    `json:"v"`
	Seq     uint64 `json:"seq"`
	Hash    string `json:"hash"`
}

func digest(body []byte) string {
	sum := sha256.Sum256(body)
	return hex.EncodeToString(sum[:])
}

// encode returns e's line. Its hash covers the bytes before the hash field.
func encode(e Entry) (line []byte, hash string, err error) {
	for _, text := range [...]*string{&e.Kind, &e.Sponsor, &e.License, &e.Key, &e.Model, &e.Origin, &e.Detail} {
		if len(*text) > maxText {
			*text = strings.ToValidUTF8((*text)[:maxText], "") + "…"
		}
	}
	e.Hash = ""
	if line, err = json.Marshal(stored{formatVersion, e}); err != nil {
		return nil, "", err
	}
	body := line[:len(line)-1]
	hash = digest(body)
	return append(body, hashField+hash+"\"}\n"...), hash, nil
}

var errAltered = errors.New("altered")

func decode(line []byte) (Entry, error) {
	var s stored
	err := json.Unmarshal(line, &s)
	if s.Version > formatVersion {
		return Entry{}, ErrNewer
	}
	i := bytes.LastIndex(line, []byte(hashField))
	if err != nil || i < 0 || s.Version < 1 || string(line[i:]) != hashField+digest(line[:i])+"\"}\n" {
		return Entry{}, errAltered
	}
	return s.Entry, nil
}

// readHead returns the latest entry that is known to have reached the disk.
func readHead(path string) (head link, err error) {
	data, err := os.ReadFile(path + headSuffix)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return head, nil
	case err != nil || len(data) == 0:
		return head, err
	}
	err = json.Unmarshal(data, &head)
	if head.Version > formatVersion {
		return head, ErrNewer
	}
	if err != nil {
		return head, fmt.Errorf("%s is damaged (%w); remove it to go on without a check of the log's end", path+headSuffix, err)
	}
	return head, nil
}
