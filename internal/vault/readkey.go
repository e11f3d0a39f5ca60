package vault

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

// MaxKeySize bounds a provider key as it is read, in bytes.
const MaxKeySize = 8 << 10

// ReadKey reads a provider key into one buffer, which the caller wipes. It drops
// a byte-order mark, the zero bytes of UTF-16, and the white space and quotes
// around the key.
func ReadKey(r io.Reader) ([]byte, error) {
	buffer := make([]byte, MaxKeySize+1)
	n, err := io.ReadFull(r, buffer)
	if !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		clear(buffer)
		if err == nil {
			err = fmt.Errorf("more than %d bytes is not a provider key", MaxKeySize)
		}
		return nil, err
	}
	text := buffer[:n]
	for _, mark := range []string{"\xef\xbb\xbf", "\xff\xfe", "\xfe\xff"} {
		text = bytes.TrimPrefix(text, []byte(mark))
	}
	kept := buffer[:0]
	for _, c := range text {
		if c != 0 {
			kept = append(kept, c)
		}
	}
	n = copy(buffer, bytes.Trim(bytes.TrimSpace(kept), `"'`))
	clear(buffer[n:])
	if n == 0 || bytes.ContainsFunc(buffer[:n], func(r rune) bool { return r <= ' ' || r > '~' }) {
		clear(buffer)
		return nil, errors.New("want the provider key alone, on one line")
	}
	return buffer[:n], nil
}
