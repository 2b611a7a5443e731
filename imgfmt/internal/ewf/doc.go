// Package ewf reads the Expert Witness Compression Format: the E01 evidence files
// of EnCase 1 to 7, FTK Imager, linen and ewfacquire, and SMART's S01. [Driver]
// opens the whole image from any of its segments.
//
// The disk is cut into chunks of one size, and each is stored as a zlib stream or
// as it is, with an Adler-32 either way. A segment is a file of chained sections:
//
//	disk.E01  | signature, 1 | header2 | header | volume | sectors | table | table2 | ... | next |
//	disk.E02  | signature, 2 | data | sectors | table | table2 | error2 | digest | hash | done |
//
//	header, header2, xheader   the case data, as compressed text
//	volume, disk, data         the sizes of the disk and of a chunk
//	sectors                    chunks; EnCase 1 and SMART keep them in the table instead
//	table, table2              where each of those chunks starts, twice
//	error2                     the sectors that the source would not give
//	hash, digest, xhash        the MD5 and SHA-1 of the disk
//
// Nothing records which chunk a table starts with: that follows from the tables
// before it. Opening therefore reads the head of every section, but no table's entries.
package ewf
