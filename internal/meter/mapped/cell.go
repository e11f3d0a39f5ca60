package mapped

import (
	"encoding/binary"
	"hash/crc32"
)

// A page starts with the size of its cells and its shard, 2 bytes each, and 4 bytes that are unused.
const pageHeader = 8

// A class is one size of cell.
type class uint8

var sizes = [...]int{64, 96, 112, 128, 144, 160, 176, 192, 208, 224, 256, 288, 336, 408, 504, 680, 1016, 2040}

const noClass = class(len(sizes))

// MaxSize is the most bytes in a key and its value together.
const MaxSize = 2040 - cellHeader

func (c class) size() int { return sizes[c] }

// classFor returns the smallest class of at least size bytes, or noClass.
func classFor(size int) (c class) {
	for c < noClass && c.size() < size {
		c++
	}
	return c
}

// A ref is a cell's offset in the file, divided by 8. No cell has 0.
type ref uint32

// A cell is a CRC-32C (4 bytes), the length of the whole, a version and the length of the
// key (2 bytes each), the key, and the value. It is free unless the CRC is right, which
// covers the rest and starts from the table's node.
type cell []byte

const cellHeader = 10

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (c cell) crc() uint32     { return binary.LittleEndian.Uint32(c) }
func (c cell) length() int     { return int(binary.LittleEndian.Uint16(c[4:])) }
func (c cell) version() uint16 { return binary.LittleEndian.Uint16(c[6:]) }
func (c cell) keyEnd() int     { return cellHeader + int(binary.LittleEndian.Uint16(c[8:])) }
func (c cell) key() []byte     { return c[cellHeader:c.keyEnd()] }
func (c cell) value() []byte   { return c[c.keyEnd():] }

func (t *Table) checksum(c cell) uint32 {
	return crc32.Update(uint32(t.node^t.node>>32), castagnoli, c[4:])
}

// appendCell builds a cell in buf.
func (t *Table) appendCell(buf []byte, version uint16, key string, value []byte) cell {
	buf = binary.LittleEndian.AppendUint32(buf, 0)
	buf = binary.LittleEndian.AppendUint16(buf, uint16(cellHeader+len(key)+len(value)))
	buf = binary.LittleEndian.AppendUint16(buf, version)
	buf = binary.LittleEndian.AppendUint16(buf, uint16(len(key)))
	buf = append(append(buf, key...), value...)
	binary.LittleEndian.PutUint32(buf, t.checksum(buf))
	return buf
}

// bytes returns the mapping from an offset to the end of its chunk.
func (t *Table) bytes(offset int) []byte {
	return (*t.chunks.Load())[offset/chunkSize].data[offset%chunkSize:]
}

func (t *Table) classAt(offset int) *class {
	return &(*t.chunks.Load())[offset/chunkSize].classes[offset%chunkSize/pageSize]
}

func (t *Table) classOf(r ref) class { return *t.classAt(int(r) * 8) }

// cell returns all the room at r, in the mapping itself.
func (t *Table) cell(r ref) cell { return t.bytes(int(r) * 8)[:t.classOf(r).size()] }
