/* Preloaded by scaling.py: counts a rank's MPI calls, and the CPU time that it spends in them.
 *
 * It uses MPI's profiling interface. All arguments of these functions fit an integer register or
 * stack slot, so passing on twelve words serves for each of them, and no mpi.h is needed.
 */
#include <time.h>

double seconds_inside;
long sends, collectives, others;

static double thread_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j, long k, long l
#define WRAP(name, counter)                                       \
    int P##name(WORDS) __attribute__((weak));                     \
    int name(WORDS) {                                             \
        seconds_inside -= thread_seconds();                       \
        int status = P##name(a, b, c, d, e, f, g, h, i, j, k, l); \
        seconds_inside += thread_seconds();                       \
        counter++;                                                \
        return status;                                            \
    }
#define COUNT(call, counter) WRAP(MPI_##call, counter) WRAP(MPI_##call##_c, counter)

COUNT(Send, sends) COUNT(Isend, sends) COUNT(Ssend, sends) COUNT(Issend, sends)

COUNT(Allgather, collectives) COUNT(Allgatherv, collectives) COUNT(Allreduce, collectives)
COUNT(Barrier, collectives) COUNT(Bcast, collectives) COUNT(Exscan, collectives)
COUNT(Gather, collectives) COUNT(Gatherv, collectives) COUNT(Reduce, collectives)
COUNT(Scatter, collectives) COUNT(Scatterv, collectives) COUNT(Comm_dup, collectives)
COUNT(Comm_split, collectives) COUNT(Comm_split_type, collectives)

COUNT(Recv, others) COUNT(Irecv, others) COUNT(Mrecv, others) COUNT(Imrecv, others)
COUNT(Probe, others) COUNT(Mprobe, others) COUNT(Wait, others) COUNT(Waitall, others)
